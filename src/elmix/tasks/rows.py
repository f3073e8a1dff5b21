"""Rows of data that can be taken by index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

from elmix.errors import InputError

# A model's one argument, its positional arguments, or its keyword arguments.
Inputs: TypeAlias = Tensor | tuple[Tensor, ...] | dict[str, Tensor]


def map_inputs(function: Callable[[Tensor], Tensor], inputs: Inputs) -> Inputs:
    if isinstance(inputs, Tensor):
        return function(inputs)
    if isinstance(inputs, dict):
        return {name: function(value) for name, value in inputs.items()}
    return tuple(function(value) for value in inputs)


def input_tensors(inputs: Inputs) -> list[Tensor]:
    if isinstance(inputs, Tensor):
        return [inputs]
    return list(inputs.values() if isinstance(inputs, dict) else inputs)


class Rows(Protocol):
    def __len__(self) -> int: ...

    def take(self, indices: Tensor) -> "TensorRows": ...


@dataclass(frozen=True)
class TensorRows:
    """Rows in memory. `y` is float (rows, outputs) for regression, int64 (rows,) for classes."""

    x: Inputs
    y: Tensor
    fold: Tensor | None = None  # (rows,) int64, for a model that cross-fits
    weight: Tensor | None = None  # (rows,) float: multiplies the row's loss, so its mean is near 1

    def __len__(self) -> int:
        return len(self.y)

    def take(self, indices: Tensor) -> "TensorRows":
        return self.map(lambda values: values[indices])

    def require_finite(self, what: str) -> None:
        if not all(values.isfinite().all() for values in self.tensors()):
            raise InputError(f"{what} contain NaN or infinite values")

    def tensors(self) -> list[Tensor]:
        """All that there are, in the order in which `map` takes them."""
        rest = (self.fold, self.y, self.weight)
        return [*input_tensors(self.x), *(values for values in rest if values is not None)]

    def map(self, function: Callable[[Tensor], Tensor]) -> "TensorRows":
        x = map_inputs(function, self.x)
        fold = None if self.fold is None else function(self.fold)
        y = function(self.y)
        return TensorRows(x, y, fold, None if self.weight is None else function(self.weight))


def concatenate(parts: Sequence[TensorRows]) -> TensorRows:
    columns = iter(zip(*(part.tensors() for part in parts), strict=True))
    return parts[0].map(lambda _: torch.cat(next(columns)))


def spread_indices(count: int, most: int) -> Tensor:
    """All of `count` row numbers, or `most` of them evenly spaced."""
    taken = min(count, most)
    return torch.arange(taken) * count // max(taken, 1)


def spread_sample(rows: Rows, most: int) -> TensorRows:
    return rows.take(spread_indices(len(rows), most))
