"""One round of mixing, shared by the built-in loop and `elmix.Mixer`."""
