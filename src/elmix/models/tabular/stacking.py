"""The share of a site's predictions that comes from the model which it trained alone."""

import torch
from torch import Tensor

# Out-of-fold rows confirm any pattern that a small site's rows have by chance. So the share is
# phased in between these numbers of standard errors.
DOUBTFUL, CLEAR = 3.0, 5.5
NOTABLE = 0.25  # a smaller share gains too little to carry a second model for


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
    belief = ((share / error.clamp(min=1e-30) - DOUBTFUL) / (CLEAR - DOUBTFUL)).clamp(0, 1)
    return kept if (kept := (belief * share).item()) > NOTABLE else 0.0
