"""Noticing DDP wrappers, which a trainer may add where neither the user nor the model sees them."""

import gc
import logging
from collections.abc import Collection
from functools import cache
from typing import Any
from weakref import WeakSet

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

log = logging.getLogger(__name__)

_watches: WeakSet["WrapperWatch"] = WeakSet()

REMEDY = (
    "Keep a trainer to one process (Lightning: devices=1; Hugging Face: unset RANK, LOCAL_RANK and"
    " WORLD_SIZE after init_process_group). For a site of several ranks, wrap the model with a"
    " process_group of only those, and then give Mixer the wrapper"
)


class WrapperWatch:
    def __init__(self, model: nn.Module, site: Collection[int], mixing: Collection[int]) -> None:
        """`site` and `mixing` are the global ranks of this site, and of all that have a Mixer."""
        self._model, self._site, self._others = model, set(site), set(mixing) - set(site)
        self._seen: WeakSet[DistributedDataParallel] = WeakSet()
        self._problem: str | None = None
        _follow_all_wrappers()
        _watches.add(self)

    def problem(self) -> str | None:
        """Whether a wrapper has joined this model to another site's since the last look."""
        problem, self._problem = self._problem, None
        if problem:
            self._seen.clear()
        return problem

    def notice(self, wrapper: DistributedDataParallel) -> None:
        if wrapper in self._seen:
            return
        self._seen.add(wrapper)
        outside = set(dist.get_process_group_ranks(wrapper.process_group)) - self._site
        if not outside or set(wrapper.parameters()).isdisjoint(self._model.parameters()):
            return
        if sites := outside & self._others:
            self._problem = (
                f"Mixer: DDP averages the gradients of rank {dist.get_rank()} with those of rank"
                f" {min(sites)}, which is another site. {REMEDY}"
            )
        else:  # no error, because its owner may be passing each aggregate on by hand
            log.warning(
                "rank %d has a DDP replica of this model, and gets no aggregate from Mixer. Make a"
                " Mixer on every rank, and give it the DDP wrapper.",
                min(outside),
            )


@cache
def _follow_all_wrappers() -> None:
    """Once in a process: those that exist, and each later one as it is given its module."""
    for found in gc.get_objects():
        _follow(found)
    nn.modules.module.register_module_module_registration_hook(lambda parent, *_: _follow(parent))


def _follow(found: Any) -> None:
    # `isinstance` would wake the lazy proxies that some libraries keep.
    if issubclass(type(found), DistributedDataParallel):
        found.register_forward_pre_hook(_on_forward)


def _on_forward(wrapper: DistributedDataParallel, inputs: object) -> None:
    """Only use counts: a wrapper may be left over from training that came before."""
    if wrapper.training:
        for watch in _watches:
            watch.notice(wrapper)
