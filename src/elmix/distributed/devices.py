"""Where the ranks compute and how they exchange, which all of them decide alike."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.distributed as dist

from elmix.errors import InputError

log = logging.getLogger(__name__)

# The type of device, and the backend that moves its tensors.
GPU, GPU_BACKEND = "cuda", "nccl"
CPU = torch.device("cpu")


@dataclass(frozen=True)
class Offer:
    """What one rank asks for, and what its machine has."""

    wish: str  # auto, cpu or cuda
    gpus: int
    ranks: int  # on its machine
    nccl: bool
    needs_gloo: str = ""  # the setting that does

    @classmethod
    def here(cls, wish: str, ranks: int, needs_gloo: str = "") -> "Offer":
        module = torch.get_device_module(GPU)
        gpus = module.device_count() if wish != "cpu" and module.is_available() else 0
        return cls(wish, gpus, ranks, dist.is_backend_available(GPU_BACKEND), needs_gloo)


class Devices(NamedTuple):
    compute: torch.device  # of the models
    exchange: torch.device  # of what travels between ranks

    @property
    def backend(self) -> str:
        return "gloo" if self.exchange == CPU else GPU_BACKEND


def choose_devices(offers: Sequence[Offer], rank: int, local_rank: int) -> Devices:
    """Takes each rank's offer. One without a GPU decides for all, and so does one without NCCL."""
    count = f", {len(offers)} ranks with" if len(offers) > 1 else ""
    if obstacle := _first(offers, _obstacle_to_gpus):
        if any(offer.wish == "cuda" for offer in offers):
            raise InputError(f"device=cuda, but {obstacle}: use device=auto")
        log.info("device: cpu%s (%s)", count and f"{count} gloo", obstacle)
        return Devices(CPU, CPU)
    gpu = torch.device(GPU, local_rank % offers[rank].gpus)
    if len(offers) == 1:
        log.info("device: %s", gpu)
    elif obstacle := _first(offers, _obstacle_to_nccl):
        log.info("device: %s%s gloo (%s)", GPU, count, obstacle)
        return Devices(gpu, CPU)
    else:
        log.info("device: %s:LOCAL_RANK%s NCCL", GPU, count)
    return Devices(gpu, gpu)


def lone_device(wish: str) -> torch.device:
    return choose_devices([Offer.here(wish, 1)], 0, 0).compute


def _first(offers: Sequence[Offer], obstacle_of: Callable[[Offer], str | None]) -> str | None:
    for rank, offer in enumerate(offers):
        if obstacle := obstacle_of(offer):
            return obstacle if len(set(offers)) == 1 else f"{obstacle} on rank {rank}"
    return None


def _obstacle_to_gpus(offer: Offer) -> str | None:
    if offer.wish == "cpu":
        return "device=cpu"
    return None if offer.gpus else "torch sees no GPU"


def _obstacle_to_nccl(offer: Offer) -> str | None:
    if offer.needs_gloo:
        return f"{offer.needs_gloo} needs gloo"
    if offer.gpus < offer.ranks:  # NCCL refuses two ranks on one GPU
        return f"{offer.ranks} ranks share {offer.gpus} GPU{'s' * (offer.gpus > 1)}"
    return None if offer.nccl else "torch has no NCCL"
