"""Data sources: each gives a rank its share of a `Federation`."""
