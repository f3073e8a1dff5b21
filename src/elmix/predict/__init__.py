"""Using the models of a finished run."""
