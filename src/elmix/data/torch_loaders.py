"""What elmix takes from a user's `DataLoader` or `IterableDataset`."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, RandomSampler, SequentialSampler, WeightedRandomSampler

from elmix.core.heartbeat import heartbeat
from elmix.errors import InputError

# A sampler that draws with replacement shows its rows only over several epochs.
MOST_EPOCHS = 20


def length_of(thing: Any) -> int | None:
    try:
        return len(thing)
    except (TypeError, NotImplementedError):
        return None


def own_sampler(loader: DataLoader) -> Any:
    """The loader's sampler or batch sampler, or None if it only goes through all rows."""
    if loader.batch_size is None:
        return loader.batch_sampler
    sampler: Any = loader.sampler
    is_plain = type(sampler) in (RandomSampler, SequentialSampler)
    return None if is_plain and len(sampler.data_source) == length_of(loader.dataset) else sampler


def sampled_epoch(loader: DataLoader) -> list[list[int]]:
    """The row numbers of each batch of one epoch. An endless sampler is cut short."""
    batches: Any = loader.batch_sampler
    most = length_of(batches) or length_of(loader.dataset)
    heartbeat.beat()
    return [[int(index) for index in batch] for batch in islice(batches, most)]


def rows_in_use(loader: DataLoader, what: str) -> Tensor:
    """A sampler often picks one site's rows from a Dataset that holds all sites'."""
    sampler, rows = own_sampler(loader), length_of(loader.dataset)
    if rows is None:
        raise InputError(f"{what}: the DataLoader's Dataset needs __len__")
    if sampler is None:
        return torch.arange(rows)
    if type(sampler) is WeightedRandomSampler:
        return sampler.weights.nonzero().flatten()
    seen: set[int] = set()
    for _ in range(MOST_EPOCHS):
        try:
            drawn = {index for batch in sampled_epoch(loader) for index in batch}
        except (TypeError, ValueError) as error:
            raise InputError(f"{what}: the sampler must give row numbers: {error}") from None
        if drawn <= seen:
            break
        seen |= drawn
    return torch.tensor(sorted(seen), dtype=torch.int64)


def with_workers(loader: DataLoader, seed: int, **options: Any) -> DataLoader:
    """A new loader of the same Dataset and workers, whose random numbers follow from `seed`."""
    kept = ("num_workers", "timeout", "multiprocessing_context", "prefetch_factor")
    return DataLoader(
        loader.dataset,
        generator=torch.Generator().manual_seed(seed),
        worker_init_fn=partial(_start_worker, loader.worker_init_fn),
        **{name: getattr(loader, name) for name in kept},
        **options,
    )


def stream_items(loader: DataLoader, seed: int) -> Iterator[Any]:
    """One pass over a loader's IterableDataset, with its rows not yet collated."""
    for items in with_workers(loader, seed, batch_size=loader.batch_size, collate_fn=list):
        # Each tensor that a worker has sent holds a file open for as long as it is kept.
        yield from tree_map_only(Tensor, Tensor.clone, items) if loader.num_workers else items


def _start_worker(theirs: Callable[[int], None] | None, worker: int) -> None:
    # A signal to the rank's process group must leave it the workers to finish and save the round.
    if hasattr(os, "setpgrp"):
        os.setpgrp()
    if theirs is not None:
        theirs(worker)
