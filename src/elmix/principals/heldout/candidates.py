"""Choosing the kernel weights w on held-out rows, from training alone to one shared model."""

from dataclasses import dataclass

import numpy as np
import torch

from elmix.el.arrays import Array
from elmix.el.kernels import kernel_matrix
from elmix.principals.base import Setting
from elmix.principals.heldout.reports import Reports
from elmix.principals.heldout.statistics import TINY, Average, Indices, Mask, winsorised

# Multiples of the configured bandwidth, for kernels on side information.
SIDE_WIDTHS = (0.5, 1.0, 2.0)
# Multiples of the usual squared distance, for kernels on how far apart two agents predict.
LIKENESS_WIDTHS = (0.25, 0.5, 1.0, 3.0)
# The part of a row of w that follows the kernel. The rest stays with the site's own agent.
SHARES = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)
# Sharing pays later than one round can show, most of all at the start. So training alone
# is charged this many nats a row, and a mixture of n equal agents 1/n of it.
PENALTY, EARLY_PENALTY, EARLY_ROUNDS = 0.04, 0.3, 5
# A score is a mean over rounds, and so stands for several rounds' evidence. A site's own rows
# count again in its own choice.
POOLED_WEIGHT, OWN_WEIGHT = 4.0, 2.0
# Beyond this many nats a row, a site's dislike of a candidate grows only as its logarithm.
ROBUST = 0.5
# Entries of each kernel that are made together, which fit the cache.
AT_ONCE = 2**14


@dataclass(frozen=True)
class Kernels:
    """Each is (k, k) with rows summing to 1, and the last is the plain weighted mean.

    They are made a few rows at a time, since with thousands of sites they would be a run's largest
    arrays.
    """

    by_side: list[Array]
    distances: Array
    weights: Array

    def rows(self, sites: Indices) -> Array:
        """(kernels, sites, k)"""
        values, totals = self._unweighted(sites)
        values += TINY
        values *= self.weights[sites]
        values /= totals[..., None]
        return values

    def mixed(self, shares: Array) -> Array:
        """(k, k), from each kernel's (k,) share of each row."""
        w, step = np.empty_like(self.weights), max(AT_ONCE // len(self.weights), 1)
        for rows in (slice(start, start + step) for start in range(0, len(w), step)):
            values, totals = self._unweighted(rows)
            factors = shares[:, rows] / totals
            np.einsum("bi,bij->ij", factors, values, out=w[rows])
            w[rows] += TINY * factors.sum(0)[:, None]
        w *= self.weights
        return w

    def _unweighted(self, rows: Indices | slice) -> tuple[Array, Array]:
        """Those rows of each kernel, and what they will sum to once they are weighted."""
        distances, weights, count = self.distances[rows], self.weights[rows], len(self.by_side)
        values = np.empty((count + len(LIKENESS_WIDTHS) + 1, *distances.shape))
        near, alike = values[:count], values[count:-1]
        for kernel, width in zip(alike, LIKENESS_WIDTHS, strict=True):
            np.multiply(distances, -1 / width, out=kernel)
        torch.from_numpy(alike).exp_()  # faster than NumPy's
        for kernel, by_side in zip(near, self.by_side, strict=True):
            np.multiply(by_side[rows], alike[-1], out=kernel)
        values[-1] = 1
        return values, np.vecdot(values, weights) + TINY * weights.sum(1)


class Candidates:
    def __init__(self, setting: Setting) -> None:
        self._sizes = setting.sizes.double().numpy() / setting.sizes.double().mean().item()
        side, kernel = setting.side, setting.kernel
        self._by_side = [
            kernel_matrix(side, kernel.name, kernel.bandwidth, width).numpy()
            for width in SIDE_WIDTHS
            if side is not None
        ]
        kernels = len(self._by_side) + len(LIKENESS_WIDTHS) + 1
        self.regrets = Average.empty(len(SHARES), kernels, len(self._sizes))

    def kernels(self, distances: Array, allowed: Array) -> Kernels:
        return Kernels(self._by_side, distances, allowed * self._sizes)

    def score(self, reports: Reports, kernels: Kernels, active: Mask, round: int) -> None:
        """Judge each candidate by each site's own mixture."""
        sites, errors, counts = reports.by_site(round, divide=True)
        shares = np.array(SHARES)[:, None, None]
        places, rows = np.arange(len(sites)), kernels.rows(sites)
        own = errors[places, sites]
        others = (rows.transpose(1, 0, 2) @ errors).transpose(1, 0, 2)
        mixtures = own + shares[..., None] * (others - own)  # (shares, kernels, sites, axes)
        losses = (mixtures**2).sum(3) / (2 * counts)

        # Σ w² / size, where w is the share of the kernel's row, and the rest at the site itself.
        at_home = (1 - shares) * (1 - shares + 2 * shares * rows[:, places, sites])
        crowding = shares**2 * (rows**2 @ (1 / self._sizes)) + at_home / self._sizes[sites]
        penalty = PENALTY + EARLY_PENALTY * np.exp((1 - round) / EARLY_ROUNDS)
        losses += penalty * crowding
        regrets = counts * ROBUST * np.log1p((losses - losses.min((0, 1))) / ROBUST)
        self.regrets.add(regrets, active[sites], sites)

    def choose(self, kernels: Kernels, trust: Array, whole: Array) -> Array:
        """(k, k) weights w: for each site, the candidates weighted by their likelihood.

        As far as an agent is not `whole`, it starts again from the mean of the others.
        """
        regrets = self.regrets.value
        votes = winsorised((regrets * trust)[..., self.regrets.seen[0, 0] > 0])
        scores = POOLED_WEIGHT * votes.sum(2, keepdims=True) + OWN_WEIGHT * regrets
        odds = np.exp(scores.min((0, 1)) - scores)
        shares = np.tensordot(SHARES, odds, 1) / odds.sum((0, 1))  # (kernels, k)
        own = whole * np.maximum(1 - shares.sum(0), 0)
        shares *= whole
        shares[-1] += 1 - whole
        w = kernels.mixed(shares)
        w[np.diag_indices_from(w)] += own
        return w
