"""The agents that a rank hosts, and their local training."""
