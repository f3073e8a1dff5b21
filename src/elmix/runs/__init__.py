"""The run folder: storing and reading it."""
