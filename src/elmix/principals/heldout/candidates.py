"""Choosing the kernel weights w on held-out rows, from training alone to one shared model."""

import numpy as np
import torch

from elmix.el.arrays import Array
from elmix.el.kernels import kernel_matrix
from elmix.principals.base import Setting
from elmix.principals.heldout.reports import Reports
from elmix.principals.heldout.statistics import TINY, Average, Mask, winsorised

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

    def kernels(self, distances: Array, allowed: Array) -> Array:
        """(kernels, k, k) with rows summing to 1. The last is the plain weighted mean."""
        # In place, since with thousands of sites these are a run's largest arrays.
        kernels = np.empty((self.regrets.value.shape[1], *distances.shape))
        near, alike = kernels[: len(self._by_side)], kernels[len(self._by_side) : -1]
        for kernel, width in zip(alike, LIKENESS_WIDTHS, strict=True):
            np.multiply(distances, -1 / width, out=kernel)
        torch.from_numpy(alike).exp_()  # faster than NumPy's
        for kernel, by_side in zip(near, self._by_side, strict=True):
            np.multiply(by_side, alike[-1], out=kernel)
        kernels[-1], weights = 1, allowed * self._sizes
        for kernel in kernels:
            kernel += TINY
            kernel *= weights
            kernel *= 1 / kernel.sum(1, keepdims=True)
        return kernels

    def score(self, reports: Reports, kernels: Array, active: Mask, round: int) -> None:
        """Judge each candidate by each site's own mixture."""
        sites, errors, counts = reports.by_site(round, divide=True)
        shares = np.array(SHARES)[:, None, None]
        places, rows = np.arange(len(sites)), kernels.take(sites, 1)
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

    def choose(self, kernels: Array, trust: Array) -> Array:
        """(k, k) weights w: for each site, the candidates weighted by their likelihood."""
        regrets = self.regrets.value
        votes = winsorised((regrets * trust)[..., self.regrets.seen[0, 0] > 0])
        scores = POOLED_WEIGHT * votes.sum(2, keepdims=True) + OWN_WEIGHT * regrets
        odds = np.exp(scores.min((0, 1)) - scores)
        shares = np.tensordot(SHARES, odds, 1) / odds.sum((0, 1))  # (kernels, k)
        w = np.einsum("bi,bij->ij", shares, kernels)
        w[np.diag_indices_from(w)] += np.maximum(1 - shares.sum(0), 0)
        return w
