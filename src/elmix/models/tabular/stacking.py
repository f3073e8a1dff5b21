"""The share of a site's predictions that comes from the model which it trained alone."""

import torch
from torch import Tensor

# Out-of-fold rows flatter a small site's own model, so it must clearly earn a notable share.
CLEAR, NOTABLE = 2.5, 0.25  # standard errors, and the share


def stacked_share(
    joined: Tensor, own: Tensor, y: Tensor, variance: Tensor, weight: Tensor | None
) -> float:
    """By least squares, from out-of-fold means (rows, outputs) and the noise around the first."""
    miss, step = (y - joined).double(), (own - joined).double()
    if not step.isfinite().all():
        return float(own.isfinite().all())
    pull = step if weight is None else weight[:, None] * step
    size = (pull * step).sum().clamp(min=1e-30)
    share = ((pull * miss).sum() / size).clamp(0, 1)
    seen = (pull * (miss - share * step)).sum(1).square().sum()
    # A site that has had no case of a rare class has not shown that it never will.
    expected = (pull.square() * variance).sum()
    error = torch.maximum(seen, expected).sqrt() / size
    return share.item() if share - CLEAR * error > NOTABLE else 0.0
