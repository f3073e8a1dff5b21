"""The run folder: checkpoints, metrics, saved models and the report."""
