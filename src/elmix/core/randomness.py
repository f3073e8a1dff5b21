"""Seeding the global random generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from elmix.core.accelerator import gpu_module
from elmix.core.threads import in_background


def seed_torch(seed: int, device: torch.device) -> None:
    """As `torch.manual_seed`, but for one device only, which is far quicker."""
    torch.default_generator.manual_seed(seed)
    if module := gpu_module(device):
        with module.device(device):
            module.manual_seed(seed)


def seed_everything(seed: int, device: torch.device) -> None:
    """Users' models and datasets draw from any of the global generators."""
    seed_torch(seed, device)
    random.seed(seed)
    np.random.seed(seed % 2**32)


@contextmanager
def fixed_stream(device: torch.device) -> Iterator[None]:
    """Seed torch for a block, and put it back after. In the background, the training has it."""
    if in_background():
        yield
        return
    gpus, kind = ([device], device.type) if gpu_module(device) else ([], "cuda")
    with torch.random.fork_rng(gpus, device_type=kind):
        seed_torch(0, device)
        yield


def stream_state(device: torch.device) -> torch.Tensor:
    """Of the CPU's generator and the device's."""
    gpu = gpu_module(device)
    return torch.cat([torch.get_rng_state(), *([gpu.get_rng_state(device)] if gpu else [])])


@contextmanager
def seeded_aside(seed: int) -> Iterator[None]:
    """Seed the CPU's global generators for a block, and then put them back as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            seed_everything(seed, torch.device("cpu"))
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
