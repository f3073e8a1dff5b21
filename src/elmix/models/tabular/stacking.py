"""The share of a site's predictions that comes from the model which it trained alone."""

import torch
from torch import Tensor

PRIOR = 0.3  # the share's deviation, around none
LEAST = 0.15  # a smaller share gains too little to carry a second model for


def stacked_share(joined: Tensor, own: Tensor, y: Tensor, weight: Tensor | None) -> float:
    """From out-of-fold means (rows, outputs): least squares, shrunk by its standard error."""
    root = 1 if weight is None else weight.sqrt()[:, None]
    miss, step = ((y - joined) * root).double(), ((own - joined) * root).double()
    if not step.isfinite().all():
        return float(own.isfinite().all())
    if not (size := step.square().sum()):
        return 0.0
    share = (step * miss).sum() / size
    left = miss - share.clamp(0, 1) * step
    # A few wild rows must not decide, and a perfect fit of a few rows is no proof either.
    variance = (
        torch.maximum((step * left).sum(1).square().sum() / size, left.square().mean()) / size
    )
    shrunk = (share / (1 + variance / PRIOR**2)).clamp(max=1).item()
    return shrunk if shrunk >= LEAST else 0.0
