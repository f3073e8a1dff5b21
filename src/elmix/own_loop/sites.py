"""Which ranks make up a site. The lowest of them mixes for it, and hands the result on."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from elmix.core.messages import message
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.exchange.flat import FlatModels
from elmix.own_loop.wrappers import REMEDY


@message
class MixerStart:
    """From each rank with a `Mixer` to every other, once."""

    settings: dict[str, Any]  # those that must be the same everywhere
    site: list[int]  # the global ranks that its DDP wrapper spans, or else its own
    problem: str | None  # why its arguments or its model cannot be used


@dataclass(frozen=True)
class Site:
    number: int  # sites are in the order of their lowest ranks
    ranks: list[int]  # global
    replicas: Group
    delegates: Group | None  # the first rank of each site, if this is one

    def hand_on(self, flat: FlatModels) -> None:
        """Collective in the site: give every replica the first one's values."""
        if self.replicas.size > 1:
            for block in flat.all_blocks:
                self.replicas.broadcast_into(block.values)


def find_site(
    model: nn.Module,
    everyone: Group,
    device: torch.device,
    settings: dict[str, Any],
    problem: str | None,
) -> Site:
    """Collective. Raises on every rank if one has a `problem`, or other `settings`."""
    wrapped = isinstance(model, nn.parallel.DistributedDataParallel)
    ranks = ranks_of(everyone)
    replicas = Group.existing(model.process_group, device) if wrapped else Group()  # type: ignore[arg-type]
    own = ranks_of(replicas) if wrapped else [ranks[everyone.rank]]
    starts: list[MixerStart] = everyone.all_gather(MixerStart(settings, own, problem))
    raise_first([start.problem for start in starts], "rank")
    sites = {rank: start.site for rank, start in zip(ranks, starts, strict=True)}
    for rank, start in enumerate(starts):
        for key in (key for key in settings if start.settings[key] != starts[0].settings[key]):
            raise InputError(f"Mixer: {key} differs between rank 0 and rank {rank}")
        if len(start.site) == len(ranks) > 1:
            raise InputError(f"Mixer: this DDP wrapper keeps all ranks equal. {REMEDY}")
        for other in (other for other in start.site if sites.get(other) != start.site):
            raise InputError(
                f"Mixer: DDP joins ranks {ranks[rank]} and {other}, so both must be in Mixer's"
                " group, and both must give it the wrapper"
            )
    firsts = [rank for rank in ranks if sites[rank][0] == rank]
    delegates = everyone if replicas.is_principal else None
    if len(firsts) < len(ranks):
        # Only the default group can count on all ranks being here.
        apart = len(ranks) < dist.get_world_size()
        backend = dist.get_backend_config(everyone.handle)
        handle = dist.new_group(firsts, backend=backend, use_local_synchronization=apart)
        delegates = Group.existing(handle, device) if delegates else None
    return Site(firsts.index(own[0]), own, replicas, delegates)


def ranks_of(group: Group) -> list[int]:
    return [0] if group.handle is None else dist.get_process_group_ranks(group.handle)


def raise_first(problems: list[str | None], unit: str) -> None:
    for number, problem in enumerate(problems):
        if problem is not None:
            raise InputError(problem if all(problems) else f"{problem} (on {unit} {number})")
