"""Rows to predict for a run that was not trained on tables: arrays, as its model took them."""

from collections.abc import Mapping
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from elmix.errors import InputError
from elmix.tasks.rows import Inputs
from elmix.tasks.task import Task


def read_arrays(rows: Any, task: Task) -> Inputs:
    """From a .npy file, an array, or a tuple or dict of arrays for a model of several inputs."""
    if isinstance(rows, Mapping) and rows:
        return {name: _tensor(values, task) for name, values in rows.items()}
    if isinstance(rows, tuple) and rows:
        return tuple(_tensor(values, task) for values in rows)
    x = _tensor(_read_file(Path(rows), task) if isinstance(rows, str | PathLike) else rows, task)
    # Rows may be flat, or lack axes of length 1. Any other shape could be a transposed one.
    given, wanted = ([n for n in shape if n != 1] for shape in (x.shape[1:], task.input_shape))
    if x.ndim == 0 or given not in (wanted, [prod(task.input_shape)]):
        raise _not_arrays(task, f"the rows have shape {tuple(x.shape)}")
    return x.reshape(len(x), *task.input_shape)


def _read_file(path: Path, task: Task) -> np.ndarray:
    if path.suffix != ".npy":
        raise _not_arrays(task, f"{path} is not a .npy file")
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path} as an array of numbers: {error}") from None


def _tensor(values: Any, task: Task) -> Tensor:
    if isinstance(values, pd.DataFrame):
        raise _not_arrays(task, "the rows are a table")
    try:
        return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError):
        raise _not_arrays(task, "the rows are not an array of numbers") from None


def _not_arrays(task: Task, problem: str) -> InputError:
    shape = ", ".join(map(str, ("rows", *task.input_shape)))
    return InputError(
        f"{problem}. This run was not trained with data=table, so it knows no columns: give its"
        f" inputs as an array of shape ({shape}), scaled as they were in training"
    )


def decode_arrays(outputs: Tensor, task: Task) -> pd.DataFrame:
    return pd.DataFrame(task.family.decode(outputs))
