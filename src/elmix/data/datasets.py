"""A user's `Dataset`, `DataLoader` or `IterableDataset` as rows that can be taken by index."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from elmix.config.built_in import STREAM_ROWS
from elmix.core.heartbeat import heartbeat
from elmix.core.randomness import seeded_aside
from elmix.data.padding import (
    TARGET_KEYS,
    Padding,
    PaddingCollate,
    Shapes,
    is_numbers,
    main_input,
    observed_padding,
    shapes_of,
    tensors_of,
    widen,
    widest,
)
from elmix.data.torch_loaders import length_of, rows_in_use, stream_items
from elmix.errors import InputError
from elmix.tasks.rows import (
    Rows,
    TensorRows,
    concatenate,
    input_tensors,
    map_inputs,
    spread_indices,
)

READ_AT_ONCE = 512
PROBED_ROWS = 64  # among which a collate function is watched as it pads

Collate = Callable[[list[Any]], Any]


@dataclass(frozen=True)
class Collation:
    """How items become rows, for data that has no settings of its own."""

    collate: Collate = field(default_factory=PaddingCollate)
    pad_value: float = 0
    stream_rows: int = STREAM_ROWS


@dataclass(frozen=True)
class Stream:
    """An IterableDataset that is too long to keep."""

    items: Callable[[int], Iterator[Any]]  # one pass, from a seed for its workers
    length: int | None  # if it says


@dataclass(frozen=True)
class DatasetRows:
    dataset: Any  # of a stream, only its first rows
    indices: Tensor
    what: str
    collate: Collate
    batch_size: int | None = None  # a DataLoader's, which overrides the agent's
    loader: DataLoader | None = None  # whose sampler and workers serve in training
    stream: Stream | None = None
    was_stream: bool = False  # a short one, which `dataset` holds in full
    unread: int = 0  # the rows that a stream is known to have beyond `dataset`
    relabel: Callable[[Tensor], Tensor] | None = None

    def __len__(self) -> int:
        return len(self.indices) + self.unread

    def take(self, indices: Tensor) -> TensorRows:
        """The first rows of a stream stand in for the unread ones."""
        own = self.indices[indices % len(self.indices) if self.unread else indices]
        return self.collated([self.dataset[index] for index in own.tolist()])

    def collated(self, items: list[Any]) -> TensorRows:
        return self.from_batch(self.collate(items), len(items))

    def from_batch(self, batch: Any, count: int) -> TensorRows:
        heartbeat.beat()
        rows = split_batch(_lists_as_tensors(batch, self.what), self.what)
        if len(rows) != count:
            raise InputError(
                f"{self.what}: the collate function made {len(rows)} rows out of {count}. It must"
                " keep every row, along the first axis (batch_first=True)"
            )
        return TensorRows(rows.x, self.relabel(rows.y)) if self.relabel else rows


def as_rows(data: Any, what: str, collation: Collation | None = None) -> Rows:
    """Rows from a Dataset, a DataLoader, or one batch of arrays that holds them all."""
    collation = collation or Collation()
    if type(data) is TensorDataset and isinstance(collation.collate, PaddingCollate):
        data = data.tensors
    if is_columns(data):
        if len({length_of(column) for column in data.values()}) > 1:
            raise InputError(f"{what}: there must be inputs, with as many rows as the target has")
        data = [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]
    elif is_batch(data):
        return split_batch(data, what)
    if isinstance(data, DataLoader):
        return _from_loader(data, what, collation)
    if isinstance(data, IterableDataset):
        return _from_stream(Stream(lambda _: iter(data), length_of(data)), what, collation)
    if not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
        raise InputError(
            f"{what}: expected a Dataset, an IterableDataset, a DataLoader or a pair of tensors,"
            f" not a {type(data).__name__}"
        )
    return DatasetRows(data, torch.arange(len(data)), what, collation.collate)


def _from_loader(loader: DataLoader, what: str, collation: Collation) -> DatasetRows:
    if loader.batch_sampler is None:  # its Dataset gives whole batches
        stream = Stream(partial(_unbatched, loader, what), None)
        return _from_stream(
            stream, what, replace(collation, collate=PaddingCollate(collation.pad_value))
        )
    if loader.collate_fn is not default_collate:
        collation = replace(collation, collate=loader.collate_fn)
    if isinstance(loader.dataset, IterableDataset):
        stream = Stream(partial(stream_items, loader), length_of(loader.dataset))
        return replace(_from_stream(stream, what, collation), batch_size=loader.batch_size)
    indices = rows_in_use(loader, what)
    return DatasetRows(loader.dataset, indices, what, collation.collate, loader.batch_size, loader)


def _from_stream(stream: Stream, what: str, collation: Collation) -> DatasetRows:
    """A short stream becomes a Dataset in memory."""
    first = first_items(stream, collation.stream_rows + 1, seed=0)
    rest = stream if len(first) > collation.stream_rows else None
    first = first[: collation.stream_rows]
    return DatasetRows(
        first,
        torch.arange(len(first)),
        what,
        collation.collate,
        stream=rest,
        was_stream=rest is None,
    )


def first_items(stream: Stream, count: int, seed: int) -> list[Any]:
    items = []
    for item in islice(stream.items(seed), count):
        items.append(item)
        heartbeat.beat()
    return items


def _unbatched(loader: DataLoader, what: str, seed: int) -> Iterator[tuple[Any, Tensor]]:
    for batch in loader:
        rows = split_batch(batch, what).map(Tensor.clone)
        for row, y in enumerate(rows.y):
            yield map_inputs(itemgetter(row), rows.x), y


def is_columns(data: Any) -> bool:
    """A dict that has a list for each input, as a tokenizer returns for many texts, and targets."""
    return (
        isinstance(data, Mapping)
        and any(key in data for key in TARGET_KEYS)
        and any(is_numbers(column) and column for column in data.values())
    )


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
        return replace(rows, indices=rows.indices[indices])
    return rows.take(indices)


def rejoined(first: Rows, second: Rows) -> Rows:
    """Two subsets of the same rows."""
    if isinstance(first, DatasetRows) and isinstance(second, DatasetRows):
        return replace(first, indices=torch.cat([first.indices, second.indices]).sort().values)
    assert isinstance(first, TensorRows) and isinstance(second, TensorRows)
    return concatenate([first, second])


def read_all(rows: Rows, pad_value: float = 0) -> TensorRows:
    parts = [rows.take(part) for part in torch.arange(len(rows)).split(READ_AT_ONCE)]
    return concatenate(padded(parts, widest(map(shapes_of, parts)), rows, pad_value))


def padded(
    parts: Sequence[TensorRows], shapes: Shapes, like: Rows, pad_value: float
) -> Sequence[TensorRows]:
    """The parts at these shapes, padded as the batches of `like` are."""
    if all(shapes_of(part) == shapes for part in parts):
        return parts
    known: list[Padding | None] = [None] * len(shapes)
    if isinstance(like, DatasetRows):
        known = _watch_padding(like)
    main = main_input(list(parts[0].x)) if isinstance(parts[0].x, dict) else 0
    known[main] = known[main] or Padding(pad_value)
    return [widen(part, shapes, known) for part in parts]


def _watch_padding(rows: DatasetRows) -> list[Padding | None]:
    """Only the collate function knows with what value it pads, and on which side."""
    with seeded_aside(0):
        sample = spread_indices(len(rows.indices), PROBED_ROWS)
        items = [rows.dataset[index] for index in rows.indices[sample].tolist()]
        alone = [tensors_of(rows.collated([copy(item)])) for item in items]
        together = tensors_of(rows.collated(items))
    found = []
    for batch, singles in zip(together, zip(*alone, strict=True), strict=True):
        shortest = min(range(len(singles)), key=lambda row: singles[row].numel())
        found.append(observed_padding(singles[shortest][0], batch[shortest]))
    return found


def _lists_as_tensors(batch: Any, what: str) -> Any:
    """A collate function may leave lists, as a tokenizer does without `return_tensors`."""

    def convert(values: Any) -> Any:
        if not is_numbers(values):
            return _lists_as_tensors(values, what)
        try:
            return torch.tensor(values)
        except (TypeError, ValueError):
            raise InputError(f"{what}: the collate function must pad its lists alike") from None

    if isinstance(batch, Mapping):
        return {name: convert(values) for name, values in batch.items()}
    return tuple(map(convert, batch)) if isinstance(batch, tuple | list) else batch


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
