"""How good the models are: scores, the choice of a round, importance and the gain."""
