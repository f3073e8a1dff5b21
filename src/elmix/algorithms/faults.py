"""Faults added on purpose to chosen sites, to see how a principal copes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from elmix.agents.gradients import Faults
from elmix.agents.hosted import Agents
from elmix.config.schema import Config, CorruptConfig
from elmix.core.seeds import derive_seed
from elmix.data.datasets import DatasetRows
from elmix.data.federation import Federation, HeldoutRows, Site
from elmix.errors import InputError, did_you_mean
from elmix.tasks.rows import Rows, TensorRows
from elmix.tasks.task import Reading, Task


def corrupt_labels(
    federation: Federation, config: CorruptConfig, own_loss: bool = False
) -> Federation:
    """Spoil the chosen sites' training and held-out rows. Their test rows stay true.

    Under the user's `own_loss`, floats that are all 0 or 1 may be binary labels, and are swapped.
    """
    for name in config.sites:
        if name not in federation.names:
            hint = did_you_mean(name, federation.names)
            shown = ", ".join(federation.names[:20])
            raise InputError(f'corrupt.sites: no site "{name}" among {shown}{hint}')
    if not config.labels:
        return federation
    task, heldout = federation.task, federation.heldout
    task = replace(task, reading=Reading("binary")) if own_loss else task
    sites = [
        _mislabel_site(site, site.sized(task)) if site.name in config.sites else site
        for site in federation.sites
    ]
    if heldout is not None:
        chosen = torch.tensor([federation.names.index(name) for name in config.sites])
        spoilt, y = torch.isin(heldout.sites, chosen), heldout.rows.y.clone()
        y[spoilt] = _wrong(y[spoilt], task)
        heldout = HeldoutRows(replace(heldout.rows, y=y), heldout.sites)
    return replace(federation, sites=sites, heldout=heldout)


def spoilers(agents: Agents, settings: Config, round: int) -> Faults:
    """For each chosen one of the hosted agents, a function that spoils an update in place."""
    config = settings.corrupt

    def spoil(generator: torch.Generator, update: Tensor) -> None:
        if config.updates == "reversed":
            update *= -config.scale
        elif config.updates == "noisy":
            noise = torch.randn(update.shape, generator=generator).to(update)
            update += noise * (config.scale * update.square().mean().sqrt())
        else:
            update.fill_(torch.nan)

    def stream(name: str) -> torch.Generator:
        return torch.Generator().manual_seed(derive_seed(settings.seed, "noise", name, round))

    return {
        number: partial(spoil, stream(agent.site.name))
        for number, agent in enumerate(agents.members)
        if config.updates and round >= config.from_round and agent.site.name in config.sites
    }


@contextmanager
def corrupting_updates(agents: Agents, faults: Faults) -> Iterator[None]:
    """Spoil the change that the faulty agents make inside this block."""
    starts = [
        (spoil, parameter.data, parameter.data.clone())
        for number, spoil in faults.items()
        for parameter in agents.members[number].parameters
    ]
    yield
    for spoil, values, before in starts:
        spoil(values.sub_(before))
        values += before


def _wrong(y: Tensor, task: Task) -> Tensor:
    return task.family.mislabelled(y, task.outputs)


def _mislabel_site(site: Site, task: Task) -> Site:
    heldout = site.heldout and replace(site.heldout, y=_wrong(site.heldout.y, task))
    spare = site.spare and replace(site.spare, y=_wrong(site.spare.y, task))
    train, split_off = (
        _mislabel(site.train, task),
        site.split_off and _mislabel(site.split_off, task),
    )
    return replace(site, train=train, heldout=heldout, spare=spare, split_off=split_off)


def _mislabel(rows: Rows, task: Task) -> Rows:
    if isinstance(rows, TensorRows):
        return replace(rows, y=_wrong(rows.y, task))
    if isinstance(rows, DatasetRows):
        return replace(rows, relabel=partial(_wrong, task=task))
    return _Mislabelled(rows, task)


@dataclass(frozen=True)
class _Mislabelled:
    rows: Rows
    task: Task

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: Tensor) -> TensorRows:
        batch = self.rows.take(indices)
        return replace(batch, y=_wrong(batch.y, self.task))
