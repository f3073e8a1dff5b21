"""A model's outputs as a table of predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def number_table(values: np.ndarray, names: Sequence[object]) -> pd.DataFrame:
    columns = [f"prediction_{name}" for name in names]
    return pd.DataFrame(values, columns=columns if len(names) > 1 else ["prediction"])


def class_table(probabilities: np.ndarray, labels: Sequence[object]) -> pd.DataFrame:
    table = pd.DataFrame(probabilities, columns=[f"probability_{label}" for label in labels])
    table.insert(0, "prediction", np.array(labels)[probabilities.argmax(1)])
    return table
