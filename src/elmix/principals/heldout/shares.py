"""How much each site takes of its own model, of its peers' and of everyone's. The shares minimise

    the held-out loss of the mixture, in nats a row  +  α / ROWS · Σ_j p_j² / size_j

where p is the row of P that they give. The penalty is least for plain averaging. Up to a constant
it is Euclidean likelihood, the quadratic relative of empirical likelihood (Owen, 2001).
"""

import math

import numpy as np

from elmix.el.arrays import Array
from elmix.principals.evidence import HeldoutSummary
from elmix.principals.heldout.statistics import (
    TINY,
    Average,
    Indices,
    Mask,
    normalised,
    precision,
)
from elmix.principals.heldout.summary import OWN

ROWS = 80  # the held-out rows that a running mean is taken to stand for
OWN_SAY = 0.2  # of a site's own rows in its loss. The mean over the sites has the rest.
TRIMMED = 1 / 8  # of the sites, which dislike a choice the most, are left out of that mean
# Errors in class probabilities count as Gaussian with this 1 / σ². Half their square is then close
# to the change in cross-entropy.
CLASS_PRECISION = 3.0
WORST = 100.0  # times σ²: no model's errors count for more, so that one bad round is soon forgotten
# Every choice in steps of 0.05, and the nats within which they tie, so that rounding flips nothing.
GRID = np.array([(a, b, 20 - a - b) for a in range(21) for b in range(21 - a)]) / 20
TIE = 1e-3


class Shares:
    def __init__(self, sizes: Array, classes: bool, alpha: float) -> None:
        self._sizes, self._classes, self._penalty = sizes / sizes.mean(), classes, alpha / ROWS
        self.errors = Average.empty(len(sizes), 3, 3)  # their products, in σ² a row

    def observe(self, sites: Indices, sums: HeldoutSummary) -> None:
        """The fields of `sums` have those sites in front."""
        squares, rows = sums.errors.diagonal(0, 1, 2), sums.rows
        scale = (CLASS_PRECISION if self._classes else precision(squares.min(1), rows)) / rows
        roots = np.sqrt(np.minimum(scale[:, None], WORST / (squares + TINY)))
        products = sums.errors * roots[:, :, None] * roots[:, None]
        self.errors.add(products.clip(-WORST, WORST), where=sites)

    def choose(self, peers: Array, everyone: Array, credible: Array, voters: Mask) -> Array:
        """(k, 3). As far as its labels are not `credible`, a site goes by its own rows alone."""
        losses = _on_grid(self.errors.value) / 2
        losses -= losses.min(1, keepdims=True)
        votes = np.sort(losses[voters & self.errors.seen.any((1, 2))], axis=0)
        if len(votes) > 2:
            votes = votes[: -math.ceil(TRIMMED * len(votes))]
        usual = votes.sum(0) / max(len(votes), 1)
        scores = OWN_SAY * losses + (1 - OWN_SAY) * credible[:, None] * usual
        scores += self._penalty * _on_grid(self._crowding(peers, everyone))
        return normalised(np.exp((scores.min(1, keepdims=True) - scores) / TIE)) @ GRID

    def _crowding(self, peers: Array, everyone: Array) -> Array:
        """(k, 3, 3): Σ_j a_j b_j / size_j, for each pair of the three rows."""
        offers = peers, np.broadcast_to(everyone, peers.shape)
        products = np.empty((len(peers), 3, 3))
        products[:, OWN, OWN] = 1 / self._sizes
        for a, first in enumerate(offers, 1):
            products[:, OWN, a] = products[:, a, OWN] = first.diagonal() / self._sizes
            for b, second in enumerate(offers, 1):
                products[:, a, b] = np.einsum("ij,ij,j->i", first, second, 1 / self._sizes)
        return products


def _on_grid(products: Array) -> Array:
    """(k, 3, 3) -> (k, choices): the quadratic form at each choice of shares."""
    return products.reshape(-1, 9) @ (GRID[:, :, None] * GRID[:, None]).reshape(-1, 9).T
