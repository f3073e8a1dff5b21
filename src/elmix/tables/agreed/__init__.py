"""A schema that the sites have agreed on: reading one, drafting one, and holding tables to it."""
