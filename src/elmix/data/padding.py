"""Rows of different lengths: padding them into a batch, and batches to one another."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate, get_worker_info

from elmix.errors import InputError
from elmix.families.base import IGNORED
from elmix.tasks.rows import TensorRows, input_tensors, map_inputs

log = logging.getLogger(__name__)

TARGET_KEYS = ("y", "target", "targets", "label", "labels")

# The shape of one row in each input, and last in the target.
Shapes: TypeAlias = list[tuple[int, ...]]


@dataclass(frozen=True)
class Padding:
    value: float
    left: bool = False


class PaddingCollate:
    """`default_collate`, which also takes lists of numbers, and rows of different lengths."""

    def __init__(self, pad_value: float = 0, is_regression: bool = False) -> None:
        self._pad_value, self._is_regression, self._announced = pad_value, is_regression, False

    def __call__(self, items: Sequence[Any]) -> Any:
        first = items[0]
        if isinstance(first, Mapping):
            target = next((key for key in TARGET_KEYS if key in first), None)
            inputs = self._inputs([{k: row[k] for k in first if k != target} for row in items])
            return inputs | {target: self._stack([r[target] for r in items])} if target else inputs
        if isinstance(first, tuple | list) and first:
            return [
                *self._inputs([tuple(r[:-1]) for r in items]),
                self._stack([r[-1] for r in items]),
            ]
        return default_collate(list(items))

    def _inputs(self, values: Sequence[Any], is_main: bool = True) -> Any:
        first = values[0]
        if isinstance(first, Mapping):
            names = [name for name in first if not any(_is_text(row[name]) for row in values)]
            main = names[main_input(names)] if names and is_main else None
            return {name: self._inputs([v[name] for v in values], name == main) for name in names}
        if isinstance(first, tuple) or (isinstance(first, list) and not is_numbers(first)):
            columns = enumerate(zip(*values, strict=True))
            return [self._inputs(column, is_main and not number) for number, column in columns]
        return self._stack(values, Padding(self._pad_value if is_main else 0))

    def _stack(self, values: Sequence[Any], padding: Padding | None = None) -> Any:
        """Without `padding`, the values are targets."""
        if is_numbers(values[0]):
            values = [_from_list(value) for value in values]
        if not isinstance(values[0], Tensor | np.ndarray) or len({v.shape for v in values}) == 1:
            return default_collate(list(values))
        tensors = [torch.as_tensor(value) for value in values]
        dtype = max(tensors, key=torch.numel).dtype  # an empty list has none of its own
        (shape,) = widest([tuple(tensor.shape)] for tensor in tensors)
        padding = padding or target_padding(dtype, self._is_regression)
        if not self._announced and get_worker_info() is None:
            self._announced = True
            log.info(
                "rows of different lengths are padded at the end: the main input with %g"
                " (data.pad_value), other inputs with 0, and class targets with %d",
                *(self._pad_value, IGNORED),
            )
        return torch.stack([_pad(tensor.to(dtype), shape, padding) for tensor in tensors])


def main_input(names: Sequence[str]) -> int:
    """The position of the input that `data.pad_value` fills. The others are usually masks."""
    return list(names).index("input_ids") if "input_ids" in names else 0


def target_padding(dtype: torch.dtype, is_regression: bool = False) -> Padding:
    if is_regression or dtype.is_floating_point or not dtype.is_signed:
        raise InputError(
            "data: the targets differ in length, and only classes have a value that a loss ignores."
            " Give classes as int64, or pad the targets yourself and mask them in agent.loss."
            " If each site has its own number of targets, let the model's target take `site`, and"
            " name the head in agent.local"
        )
    return Padding(IGNORED)


def tensors_of(rows: TensorRows) -> list[Tensor]:
    return [*input_tensors(rows.x), rows.y]


def shapes_of(rows: TensorRows) -> Shapes:
    return [tuple(tensor.shape[1:]) for tensor in tensors_of(rows)]


def widest(all_shapes: Iterable[Shapes]) -> Shapes:
    """The smallest shapes that hold all of these."""
    result = []
    for shapes in zip_longest(*all_shapes):
        if None in shapes or len(set(map(len, shapes))) > 1:
            raise InputError(
                "data: rows may differ in length, but not in their inputs or their number of axes;"
                f" one input has the shapes {' and '.join(sorted(set(map(str, shapes))))}"
            )
        result.append(tuple(map(max, zip(*shapes, strict=True))))
    return result


def widen(rows: TensorRows, shapes: Shapes, known: Sequence[Padding | None]) -> TensorRows:
    """Pad each tensor to its shape. Where no padding is `known`, it is the default collate's."""
    padded: list[Tensor] = []
    for tensor, shape, padding in zip(tensors_of(rows), shapes, known, strict=True):
        if tensor.shape[1:] != shape:
            if padding is None:
                is_target = len(padded) == len(shapes) - 1
                padding = target_padding(tensor.dtype) if is_target else Padding(0)
            tensor = _pad(tensor, (len(tensor), *shape), padding)
        padded.append(tensor)
    inputs = iter(padded)
    return TensorRows(map_inputs(lambda _: next(inputs), rows.x), padded[-1])


def observed_padding(alone: Tensor, padded: Tensor) -> Padding | None:
    """How a collate function padded a row, from the row by itself and beside a longer one."""
    if padded.ndim != alone.ndim or padded.numel() <= alone.numel():
        return None
    found = []
    for padding in (
        Padding(padded.flatten()[-1].item()),
        Padding(padded.flatten()[0].item(), True),
    ):
        is_padding = ~_pad(
            torch.ones_like(alone, dtype=torch.bool), padded.shape, Padding(0, padding.left)
        )
        if (padded[is_padding] == padding.value).all():
            # The row itself need not match, since a collate function may mask tokens at random.
            found.append((int((padded[~is_padding] != alone.flatten()).sum()), padding))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def _pad(tensor: Tensor, shape: Sequence[int], padding: Padding) -> Tensor:
    padded = tensor.new_full(tuple(shape), padding.value)
    starts = [
        new - old if padding.left else 0 for old, new in zip(tensor.shape, shape, strict=True)
    ]
    padded[tuple(slice(a, a + n) for a, n in zip(starts, tensor.shape, strict=True))] = tensor
    return padded


def _from_list(values: Any) -> Tensor:
    try:
        return torch.as_tensor(np.asarray(values))
    except (TypeError, ValueError):
        raise InputError(
            "data: a row holds a list that is not an array of numbers; give data.collate"
        ) from None


def is_numbers(value: Any) -> bool:
    """A list of numbers, or of such lists, is one tensor. A tuple is several."""
    return isinstance(value, list) and (
        not value or isinstance(value[0], int | float | np.number) or is_numbers(value[0])
    )


def _is_text(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, list | tuple) and value else value, str)
