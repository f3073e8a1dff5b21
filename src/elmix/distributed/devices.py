"""The choice between GPUs with NCCL and the CPU with gloo, which all ranks make alike."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist

from elmix.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Offer:
    """What one rank asks for, and what its machine has."""

    wish: str  # auto, cpu or cuda
    gpus: int
    ranks: int  # on its machine
    nccl: bool
    needs_gloo: bool = False

    @classmethod
    def here(cls, wish: str, ranks: int, needs_gloo: bool = False) -> "Offer":
        gpus = torch.cuda.device_count() if wish != "cpu" and torch.cuda.is_available() else 0
        return cls(wish, gpus, ranks, dist.is_nccl_available(), needs_gloo)


def choose_device(offers: Sequence[Offer], local_rank: int) -> torch.device:
    """Takes each rank's offer. One backend serves them all, so one without a GPU decides."""
    obstacle = _obstacle_to_cuda(offers)
    if len(offers) > 1 and any(offer.needs_gloo for offer in offers):
        if any(offer.wish == "cuda" for offer in offers):
            raise InputError(
                "min_sites needs gloo on the CPU, because NCCL cannot go on without a lost rank:"
                " leave out device=cuda, or use launch.max_restarts in place of min_sites"
            )
        obstacle = obstacle or "min_sites needs gloo"
    if obstacle and any(offer.wish == "cuda" for offer in offers):
        raise InputError(f"device=cuda, but {obstacle}: use device=auto, or fewer ranks")
    if len(offers) == 1:
        choice = "cpu" if obstacle else f"cuda:{local_rank}"
    elif obstacle:
        choice = f"cpu, {len(offers)} ranks with gloo"
    else:
        choice = f"cuda:LOCAL_RANK, {len(offers)} ranks with NCCL"
    log.info("device: %s%s", choice, f" ({obstacle})" if obstacle else "")
    if obstacle:
        return torch.device("cpu")
    return torch.device("cuda", local_rank)


def _obstacle_to_cuda(offers: Sequence[Offer]) -> str | None:
    for rank, offer in enumerate(offers):
        whose = "" if len(set(offers)) == 1 else f" on rank {rank}"
        if offer.wish == "cpu":
            return f"device=cpu{whose}"
        if offer.gpus == 0:
            return f"torch sees no GPU{whose}"
        if offer.gpus < offer.ranks:
            return f"{offer.ranks} ranks need a GPU each, and torch sees {offer.gpus}{whose}"
        if len(offers) > 1 and not offer.nccl:
            return f"torch has no NCCL{whose}"
    return None
