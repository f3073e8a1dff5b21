"""Typed settings. Nothing here imports torch, so a bad value is refused at once."""
