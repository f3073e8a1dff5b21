"""Totals with differential privacy: noised(masked(plain)).

A unit is a row, or all rows of one group. Each row's share is cut to its part of the bound and
truncated to integers, which then add up exactly. So adding or removing a unit moves a rank's share
by at most `GRID` steps in the Euclidean norm, and that is the one fact on which the noise rests.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from elmix.core.heartbeat import heartbeat
from elmix.federation.sums import Sums
from elmix.private.noise import discrete_gaussian

# A row's share is some outer products, as a layer's gradient is, so it need never be formed.
Products = Sequence[tuple[Tensor, Tensor]]  # (rows, a) and (rows, b), for a total of (a, b)

_LEFT, _RIGHT = 2**14, 2**18
GRID = _LEFT * _RIGHT  # steps in one bound
_ROWS_AT_ONCE = 2048  # far below the 2²¹ whose sum float64 holds exactly
# A sum of discrete Gaussians is a continuous one with this much less variance for each, rounded at
# random, to within a factor of 1 ± 10⁻⁴⁰⁰ (Peikert, 2010). So the continuous accountant holds.
_ROUNDING = 10.0**2


@dataclass(frozen=True)
class Spending:
    what: str
    mu: float  # of Gaussian differential privacy
    bound: float  # on how far one unit moves the total


def noise_share(hosted: Sequence[int], rank: int, masked: bool) -> float:
    """The share of the needed variance that a rank adds, given each rank's sites in this sum.

    Rank 0 and any one other rank may pool what they know, which includes their own noise. So the
    parts of the remaining sites must suffice. One process adds what a rank for each site would.
    """
    if len(hosted) == 1:
        return hosted[0] / max(1, hosted[0] - 2)
    honest = sum(hosted[1:]) - max(hosted[1:]) if masked else 0
    return min(1.0, hosted[rank] / max(1, honest))


class NoisedSums:
    def __init__(
        self, sums: Sums, hosted: Sequence[int], on_spend: Callable[[Spending], None]
    ) -> None:
        """`hosted` is each rank's number of sites. If `on_spend` raises, nothing leaves."""
        assert len(hosted) == sums.group.size
        self._sums, self._hosted, self._on_spend = sums, hosted, on_spend

    def total(
        self, what: str, of: Callable[[slice], Products], units: Tensor, bound: float, mu: float
    ) -> list[Tensor]:
        """Collective: the noised sum over all units of the mean of their rows' clipped shares.

        `units` numbers the unit of each of this rank's rows, and `of` gives the shares of some of
        them. A row's share must depend on that row and on earlier totals, and on nothing else.
        """
        shares = clipped_sum(of, units, bound)
        own = torch.cat([share.flatten() for share in shares])
        if share := self._noise_share(self._sums.group.rank):
            deviation = math.sqrt(share * (GRID / mu) ** 2 + _ROUNDING)
            own += torch.from_numpy(discrete_gaussian(deviation, len(own)))
        self._on_spend(Spending(what, mu, bound))
        total = self._sums.total(what, own[None].to(self._sums.group.device)).cpu()
        parts = (total.double() * (bound / GRID)).split([share.numel() for share in shares])
        return [part.view_as(share) for part, share in zip(parts, shares, strict=True)]

    def deviation(self, bound: float, mu: float) -> float:
        """Of the noise in each number of such a total."""
        return bound / mu * math.sqrt(sum(map(self._noise_share, range(len(self._hosted)))))

    def _noise_share(self, rank: int) -> float:
        absent = self._sums.group.absent
        hosted = [0 if other in absent else sites for other, sites in enumerate(self._hosted)]
        return noise_share(hosted, rank, self._sums.masked)


def clipped_sum(of: Callable[[slice], Products], units: Tensor, bound: float) -> list[Tensor]:
    """The sum of the rows' shares as int64, in steps of `bound / GRID`."""
    _, unit, rows = units.unique(return_inverse=True, return_counts=True)
    parts = 1 / rows[unit].double()
    totals: list[Tensor] = []
    for start in range(0, max(1, len(units)), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        sums = _clipped(of(some), parts[some], bound)
        totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        heartbeat.beat()
    return totals


def _clipped(products: Products, parts: Tensor, bound: float) -> list[Tensor]:
    pairs = [(left.double(), right.double()) for left, right in products]
    lengths = [left.norm(dim=1).clamp(min=1e-100) for left, _ in pairs]
    norms = [length * right.norm(dim=1) for length, (_, right) in zip(lengths, pairs, strict=True)]
    norm = torch.stack(norms).norm(dim=0)
    factor = (1 - 1e-9) * parts / norm.clamp(min=bound)  # the margin is for the norm's rounding
    broken = (~norm.isfinite()).nonzero()[:, 0]  # such a row counts as zeros, and spoils no other

    def steps(values: Tensor, scale: Tensor) -> Tensor:
        """Truncation can only shorten a row."""
        return (values * scale[:, None]).trunc_().index_fill_(0, broken, 0)

    return [
        (steps(left, _LEFT / length).T @ steps(right, _RIGHT * length * factor)).long()
        for length, (left, right) in zip(lengths, pairs, strict=True)
    ]
