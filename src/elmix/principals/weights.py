"""Turning weights into a P that leaves unhealthy agents out."""

import torch
from torch import Tensor


def among_healthy(weights: Tensor, healthy: Tensor) -> Tensor:
    """Rows that sum to 1 over the healthy agents. A row with no weight on any is their mean."""
    kept = weights.double() * healthy
    kept = torch.where(kept.sum(1, keepdim=True) > 0, kept, healthy.double())
    return kept / kept.sum(1, keepdim=True)
