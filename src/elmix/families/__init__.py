"""One file for each kind of target, with all that depends on that kind."""
