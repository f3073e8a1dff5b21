"""A user's `Dataset` as rows that can be taken by index."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, TensorDataset, default_collate

from elmix.core.heartbeat import heartbeat
from elmix.errors import InputError
from elmix.tasks.rows import Rows, TensorRows, concatenate, input_tensors

TARGET_KEYS = ("y", "target", "targets", "label", "labels")
READ_AT_ONCE = 512


def as_rows(data: Any, what: str) -> Rows:
    """Rows from a Dataset, or from one batch of arrays that holds them all."""
    if type(data) is TensorDataset:
        data = data.tensors
    if is_batch(data):
        return split_batch(data, what)
    if isinstance(data, IterableDataset) or not (
        hasattr(data, "__len__") and hasattr(data, "__getitem__")
    ):
        raise InputError(
            f"{what}: expected a Dataset with __len__ and __getitem__, or a pair of tensors,"
            f" not a {type(data).__name__}"
        )
    return DatasetRows(data, torch.arange(len(data)), what)


def is_batch(data: Any) -> bool:
    if isinstance(data, Mapping):
        return any(isinstance(data.get(key), Tensor | np.ndarray) for key in TARGET_KEYS)
    return (
        isinstance(data, tuple | list)
        and len(data) > 1
        and isinstance(data[-1], Tensor | np.ndarray)
    )


def split_batch(batch: Any, what: str) -> TensorRows:
    """The target is a tuple's last item, or a dict's entry under one of `TARGET_KEYS`."""
    if not is_batch(batch):
        raise InputError(
            f"{what}: a row must be a tuple that ends with a numeric target, or a dict that has one"
            f" under one of the keys {', '.join(TARGET_KEYS)}"
        )
    if isinstance(batch, Mapping):
        key = next(key for key in TARGET_KEYS if key in batch)
        y, x = batch[key], _tensors({name: batch[name] for name in batch if name != key}, what)
    else:
        *leading, y = batch
        x = _tensors(leading[0] if len(leading) == 1 else leading, what)
    if not isinstance(x, Tensor) and len(x) == 1:
        (x,) = input_tensors(x)
    rows = TensorRows(x, torch.as_tensor(y).detach().cpu())
    lengths = {values.shape[:1] for values in (*input_tensors(x), rows.y)}
    if len(lengths) > 1 or not input_tensors(x) or not rows.y.ndim:
        raise InputError(f"{what}: there must be inputs, with as many rows as the target has")
    return rows


def side_matrix(side: Any, sites: int, what: str) -> Tensor:
    """(sites, d) float64 from a number or a vector for each site."""
    try:
        values = torch.stack([torch.as_tensor(row, dtype=torch.float64).flatten() for row in side])
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what}: give each site a number, or equally many numbers") from None
    if len(values) != sites:
        raise InputError(f"{what}: it has {len(values)} rows, but there are {sites} sites")
    if not values.isfinite().all():
        raise InputError(f"{what}: it contains NaN or infinite values")
    return values.detach().cpu()


def subset(rows: Rows, indices: Tensor) -> Rows:
    """Some of the rows, which a Dataset still reads only when they are used."""
    if isinstance(rows, DatasetRows):
        return DatasetRows(rows.dataset, rows.indices[indices], rows.what)
    return rows.take(indices)


def read_all(rows: Rows) -> TensorRows:
    return concatenate([rows.take(part) for part in torch.arange(len(rows)).split(READ_AT_ONCE)])


@dataclass(frozen=True)
class DatasetRows:
    dataset: Any
    indices: Tensor
    what: str

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, indices: Tensor) -> TensorRows:
        heartbeat.beat()
        items = [self.dataset[index] for index in self.indices[indices].tolist()]
        return split_batch(default_collate(items), self.what)


def _tensors(inputs: Any, what: str) -> Tensor | tuple[Tensor, ...] | dict[str, Tensor]:
    def tensor(values: Any) -> Tensor:
        if not isinstance(values, Tensor | np.ndarray):
            raise InputError(f"{what}: inputs must be tensors, not {type(values).__name__}")
        return torch.as_tensor(values).detach().cpu()

    if isinstance(inputs, Mapping):
        # Text beside the tensors, such as an id or a file name, is not for the model.
        return {
            name: tensor(values)
            for name, values in inputs.items()
            if not (isinstance(values, Sequence) and values and isinstance(values[0], str))
        }
    return tuple(map(tensor, inputs)) if isinstance(inputs, tuple | list) else tensor(inputs)
