"""What a site sends the principal about held-out rows that stay with it.

A record travels as a dict of tensors, whose size never depends on the site's number of rows.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from elmix.el.arrays import Array

log = logging.getLogger(__name__)

# No honest figure comes near this, and sums of squares of smaller ones cannot overflow.
LARGEST = 1e30


@dataclass(frozen=True)
class HeldoutSummary:
    """For `principal=heldout`: sums over a few rows, for the site's own model and two offers."""

    # () the number of rows, or of labelled positions in them, that the sums run over
    rows: Array
    # (3, 3) the products of the models' errors, so that sᵀ errors s is a mixture's squared error
    errors: Array
    # (3,) each model's squared error. Unlike `errors`, it forgives no offset.
    squares: Array
    # (3,) each model's cross-entropy, or half its squared error
    losses: Array
    # (3,) the products of each model's centred predictions with the centred labels
    covariance: Array
    # (3,) the squares of each model's centred predictions
    variance: Array
    # () the squares of the centred labels, which are one-hot for classes
    label_variance: Array


def has_shapes(sent: object, shapes: Mapping[str, tuple[int, ...]]) -> bool:
    """Whether a site sent exactly these fields, as plain floating-point tensors."""
    return (
        isinstance(sent, dict)
        and sent.keys() == shapes.keys()
        and all(
            isinstance(value, Tensor)
            and value.layout == torch.strided
            and value.dtype in (torch.float32, torch.float64)
            and value.shape == shapes[name]
            for name, value in sent.items()
        )
    )


class IgnoredSites:
    """Warns about each site once, however often its summary is unusable."""

    def __init__(self) -> None:
        self._named: set[int] = set()

    def add(self, site: int, round: int) -> None:
        if site not in self._named:
            self._named.add(site)
            log.warning(
                "round %d: site number %d sent a held-out summary with wrong shapes or impossible"
                " values; such summaries are ignored",
                round,
                site,
            )
