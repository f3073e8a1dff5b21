"""Which rows an agent uses at each step, and reading them from a user's Dataset."""

from collections.abc import Iterator
from itertools import chain, count, islice

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from elmix.core.randomness import seeded_aside
from elmix.core.seeds import derive_seed
from elmix.data.datasets import DatasetRows
from elmix.data.torch_loaders import own_sampler, sampled_epoch, with_workers
from elmix.errors import InputError
from elmix.tasks.rows import Rows, TensorRows

# Several epochs of a small site are shuffled at once, since making a generator is slow.
SHUFFLED_AT_ONCE = 4096


def batch_size_of(rows: Rows, configured: int | None) -> int | None:
    """A DataLoader's own batch size comes before `agent.batch_size`."""
    return (rows.batch_size if isinstance(rows, DatasetRows) else None) or configured


class BatchOrder:
    """Shuffled epochs laid end to end. The count of steps taken is the whole data position."""

    def __init__(self, rows: int, batch_size: int | None, seed: int, repeat: bool = False) -> None:
        """With `repeat`, a site with too few rows for a batch uses some twice."""
        self.rows, self._repeat = rows, repeat
        self.resize(batch_size)
        self._seed = seed
        self._epochs = -(-SHUFFLED_AT_ONCE // rows)
        self._cached: tuple[int, NDArray[np.int64]] | None = None

    def resize(self, size: int | None) -> None:
        self.size = size if size and self._repeat else min(size or self.rows, self.rows)

    @property
    def is_full(self) -> bool:
        return self.size == self.rows

    def take(self, first_step: int, steps: int) -> NDArray[np.int64]:
        """(steps, size) row numbers, for one step or more."""
        if self.is_full:
            return np.tile(np.arange(self.rows), (steps, 1))
        length = self._epochs * self.rows
        start, stop = first_step * self.size, (first_step + steps) * self.size
        parts = [
            self._stretch(number)[max(start - number * length, 0) : stop - number * length]
            for number in range(start // length, (stop - 1) // length + 1)
        ]
        return np.concatenate(parts).reshape(steps, self.size)

    def _stretch(self, number: int) -> NDArray[np.int64]:
        if self._cached is None or self._cached[0] != number:
            epochs = np.tile(np.arange(self.rows), (self._epochs, 1))
            generator = np.random.default_rng([self._seed, number])
            self._cached = (number, generator.permuted(epochs, axis=1).ravel())
        return self._cached[1]


class DatasetBatches:
    """A Dataset's training batches, through its DataLoader's sampler and workers if it has any."""

    def __init__(self, rows: DatasetRows, order: BatchOrder, seed: int) -> None:
        self._rows, self._order, self._seed = rows, order, seed
        self._sampled: Iterator[list[int]] | None = None
        self._position = 0  # of `_sampled`, in batches
        self._streamed: Iterator[object] | None = None
        self._workers: DataLoader | None = None
        self._asked: list[list[int]] = []  # what `_workers` reads next

    def take(self, first: int, batches: int) -> Iterator[TensorRows]:
        rows, loader = self._rows, self._rows.loader
        if rows.stream:
            items = self._streamed = self._streamed or self._stream(first)
            return (rows.collated(list(islice(items, self._order.size))) for _ in range(batches))
        indices = self._indices(first, batches)
        if loader is None or not loader.num_workers:
            return (rows.collated([rows.dataset[index] for index in batch]) for batch in indices)
        self._asked[:] = indices
        # Workers that start afresh in each round have no state to save.
        if self._workers is None or not loader.persistent_workers:
            self._workers = with_workers(
                loader,
                derive_seed(self._seed, "workers", first),
                batch_sampler=self._asked,
                collate_fn=rows.collate,
                persistent_workers=loader.persistent_workers,
                pin_memory=loader.pin_memory,
            )
        read = zip(self._workers, indices, strict=True)
        return (rows.from_batch(batch, len(asked)) for batch, asked in read)

    def _indices(self, first: int, batches: int) -> list[list[int]]:
        loader = self._rows.loader
        if loader is None or own_sampler(loader) is None:
            return self._rows.indices[torch.from_numpy(self._order.take(first, batches))].tolist()
        if self._sampled is None or self._position != first:  # a resumed run draws its past again
            self._sampled = islice(self._sample(loader), first, None)
        self._position = first + batches
        return list(islice(self._sampled, batches))

    def _sample(self, loader: DataLoader) -> Iterator[list[int]]:
        """The sampler's epochs, less the rows that were split off."""
        own = set(self._rows.indices.tolist())

        def epoch(number: int) -> list[list[int]]:
            with seeded_aside(derive_seed(self._seed, "sampler", number)):
                return [[row for row in batch if row in own] for batch in sampled_epoch(loader)]

        batches = filter(None, chain.from_iterable(map(epoch, count())))
        if loader.batch_size is None:  # a batch sampler decides which rows go together
            return batches
        indices = chain.from_iterable(batches)
        return (list(islice(indices, self._order.size)) for _ in count())

    def _stream(self, first: int) -> Iterator[object]:
        """Passes laid end to end, less the rows that were split off."""
        rows = self._rows
        assert rows.stream is not None
        split_off = set(range(len(rows.dataset))) - set(rows.indices.tolist())
        for number in count():
            is_empty = True
            items = rows.stream.items(derive_seed(self._seed, "stream", first, number))
            for position, item in enumerate(items):
                if position not in split_off:
                    is_empty = False
                    yield item
            if is_empty:
                raise InputError(
                    "data: the stream has run dry. Its __iter__ must start again on each call"
                )
