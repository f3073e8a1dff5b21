"""A run: its rounds, and what is done before and after them."""
