"""Seeding the global random generators."""

import random

import numpy as np
import torch


def seed_torch(seed: int, device: torch.device) -> None:
    """As `torch.manual_seed`, but for one device only, which is far quicker."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


def seed_everything(seed: int, device: torch.device) -> None:
    """Users' models and datasets draw from any of the global generators."""
    seed_torch(seed, device)
    random.seed(seed)
    np.random.seed(seed % 2**32)
