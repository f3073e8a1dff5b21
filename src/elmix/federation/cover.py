"""When a total hides its shares. A rank can subtract its own, so the others' must hide each other.

Every rank checks this for itself before it sends, from sizes and weights that all know.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from elmix.distributed.layout import Layout

if TYPE_CHECKING:  # torch is slow to import
    from elmix.federation.sums import Sums

# Of the weight that a rank does not hold itself, the most that any one site may have.
MOST_SHARE = 0.99
# A layer's gradient spans the rows behind it until they outnumber its rank. Batches are sized for
# the first multiple of that rank, and below the second a sum counts as readable.
AIMED_MARGIN, LEAST_MARGIN = 1.5, 1.25


def require_other_sites(
    sums: "Sums", layout: Layout, weights: np.ndarray | None = None, when: str = ""
) -> None:
    """With no `weights`, all sites that are present count alike. `when` opens the reason."""
    if not sums.masked:
        return
    if weights is None:
        present = [rank not in sums.group.absent for rank in range(len(layout.counts))]
        weights = np.repeat(present, layout.counts).astype(float)
    if not hides_sites(layout, weights):
        left = int((weights > (1 - MOST_SHARE) * weights.max() / 2).sum())
        cause = {1: "there is only one site in a sum", 2: "there are only two sites in a sum"}.get(
            left, "one rank hosts all sites in a sum but one"
        )
        sums.cannot_hide(
            f"{when}{cause}, so whoever subtracts their own share from the total has the other's",
            "Have at least three sound sites take part, on ranks of their own",
        )


def hides_sites(layout: Layout, weights: np.ndarray) -> bool:
    """Whether no rank is left with a single site once it has subtracted its own."""
    owners, by_weight = _owners(layout), np.argsort(-weights)
    others = _others(layout, weights)
    largest = np.full(len(others), weights[by_weight[0]])
    top = owners[by_weight[0]]
    largest[top] = weights[owners != top].max(initial=0)
    return bool((largest <= MOST_SHARE * others + 1e-12).all())


@dataclass(frozen=True)
class Batches:
    """How many batches each site takes into one sum of gradients."""

    sizes: np.ndarray  # (k,) training rows
    batch: np.ndarray  # (k,) rows in one batch
    rank: int  # the largest that a layer's gradient can have
    rows: float | None  # wanted in a step for learning; None leaves each site one batch

    def counts(self, layout: Layout, weights: np.ndarray) -> np.ndarray:
        """(k,). Rows follow the weights, so that all rows in a sum count about alike."""
        if self.rows is None:
            return np.ones(len(weights), np.int64)
        others = _others(layout, weights)
        # A site's rows must cover for the rank, other than its own, that holds the most weight.
        least, second = np.append(np.sort(others), weights.sum())[:2]
        fewest = np.where(others[_owners(layout)] == least, second, least)
        share = (AIMED_MARGIN * self.rank * weights / np.maximum(fewest, 1e-12) / self.sizes).clip(
            max=1
        )
        drawn = 2 * self.sizes * (1 - np.sqrt(1 - share))  # the inverse of `_different`
        wanted = np.maximum(np.minimum(self.rows * weights, self.sizes), drawn)
        return np.ceil(wanted / self.batch - 0.15).clip(1).astype(np.int64)

    def fewest_rows(self, layout: Layout, weights: np.ndarray, counts: np.ndarray) -> float:
        """The rows left in a sum once a rank has subtracted its own, as Kish's effective number."""
        rows = self._different(counts * self.batch)
        others, variance = _others(layout, weights), _others(layout, weights**2 / rows)
        seen = others > 1e-12
        return float((others[seen] ** 2 / variance[seen]).min(initial=np.inf))

    def hides_rows(self, layout: Layout, weights: np.ndarray) -> bool:
        fewest = self.fewest_rows(layout, weights, self.counts(layout, weights))
        return fewest >= LEAST_MARGIN * self.rank

    def _different(self, drawn: np.ndarray) -> np.ndarray:
        """Rows that straddle two shuffled epochs repeat, at worst this much on average."""
        drawn = np.minimum(drawn, 2 * self.sizes)
        return np.where(self.batch == self.sizes, self.sizes, drawn - drawn**2 / (4 * self.sizes))


def _owners(layout: Layout) -> np.ndarray:
    return np.repeat(np.arange(len(layout.counts)), layout.counts)


def _others(layout: Layout, values: np.ndarray) -> np.ndarray:
    """For each rank, the sum over the sites that it does not host."""
    return (values.sum() - np.bincount(_owners(layout), values, len(layout.counts))).clip(0)
