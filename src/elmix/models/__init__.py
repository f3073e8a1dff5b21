"""The built-in models, sized from the data."""

from elmix.models.convolutional import cnn
from elmix.models.dense import linear, mlp

# Saved runs name these as `elmix.models.NAME`, which a module of that name would hide.
__all__ = ["cnn", "linear", "mlp"]
