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

    def __len__(self) -> int:
        return len(self.y)

    def take(self, indices: Tensor) -> "TensorRows":
        return self.map(lambda values: values[indices])

    def require_finite(self, what: str) -> None:
        if not all(values.isfinite().all() for values in (*input_tensors(self.x), self.y)):
            raise InputError(f"{what} contain NaN or infinite values")

    def map(self, function: Callable[[Tensor], Tensor]) -> "TensorRows":
        return TensorRows(map_inputs(function, self.x), function(self.y))


def concatenate(parts: Sequence[TensorRows]) -> TensorRows:
    columns = iter(zip(*(input_tensors(part.x) for part in parts), strict=True))
    x = map_inputs(lambda _: torch.cat(next(columns)), parts[0].x)
    return TensorRows(x, torch.cat([part.y for part in parts]))


def spread_indices(count: int, most: int) -> Tensor:
    """All of `count` row numbers, or `most` of them evenly spaced."""
    taken = min(count, most)
    return torch.arange(taken) * count // max(taken, 1)


def spread_sample(rows: Rows, most: int) -> TensorRows:
    return rows.take(spread_indices(len(rows), most))
