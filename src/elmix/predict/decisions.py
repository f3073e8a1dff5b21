"""From probabilities to a decision, at a threshold of the user's."""

from numbers import Real

import numpy as np
import pandas as pd

from elmix.errors import InputError


def require_share(value: object, name: str, example: float) -> None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{name}: give a number between 0 and 1, such as {example}, not {value!r}")


def with_threshold(table: pd.DataFrame, threshold: float, labels: np.ndarray) -> pd.DataFrame:
    """`labels` are the classes as "prediction" writes them. The second is the positive one."""
    chances = [name for name in table.columns if name.startswith("probability_")]
    if len(chances) != 2 or "prediction" not in table.columns:
        has = f"has {len(chances)} probabilities" if chances else "gives no probabilities"
        remedy = "apply your own rule to those" if chances else "leave it out"
        raise InputError(
            f"threshold: it chooses between two classes, and this run {has} for a row; {remedy}"
        )
    is_positive = table[chances[1]].to_numpy() >= threshold
    return table.assign(prediction=labels[is_positive.astype(int)])
