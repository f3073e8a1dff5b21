"""`elmix.load`: the models of a finished run."""

from elmix.runs.model_files import save_models

__all__ = ["save_models"]
