"""A model's outputs as a table of predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def number_table(values: np.ndarray, names: Sequence[object]) -> pd.DataFrame:
    columns = [f"prediction_{name}" for name in names]
    return pd.DataFrame(values, columns=columns if len(names) > 1 else ["prediction"])


def label_table(probabilities: np.ndarray) -> pd.DataFrame:
    """From (rows, labels) probabilities that each label is 1."""
    names = range(probabilities.shape[1])
    chances = pd.DataFrame(probabilities, columns=[f"probability_{name}" for name in names])
    return number_table((probabilities > 0.5).astype(np.int64), names).join(chances)


def class_table(probabilities: np.ndarray, labels: Sequence[object]) -> pd.DataFrame:
    table = pd.DataFrame(probabilities, columns=[f"probability_{label}" for label in labels])
    table.insert(0, "prediction", np.array(labels)[probabilities.argmax(1)])
    return table
