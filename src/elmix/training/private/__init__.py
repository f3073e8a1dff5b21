"""A run with `privacy.epsilon`. `common.py` has all that talks to other ranks."""
