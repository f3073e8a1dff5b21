"""The ways in which a round can train the sites' models."""
