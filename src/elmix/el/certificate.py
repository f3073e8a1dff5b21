"""Proves that a point is optimal, from x and λ alone, trusting nothing about how they were found.

Any λ with z = λᵀA > 0, and Σ_i λ_i = 0 in the free entries, bounds the likelihood of every P that
meets the restrictions: Σ w log x ≤ Σ w log(w / z) + Σ_i (λ_i0 − 1).
"""

from dataclasses import dataclass

import numpy as np

from elmix.el.arrays import Array, row_blocks
from elmix.el.restrictions import Restrictions

_GAP_PER_ROW = 1e-11
_VIOLATION = 1e-12
_ROUNDING = 4 * np.finfo(np.float64).eps
_LEAST = np.finfo(np.float64).smallest_subnormal


@dataclass(frozen=True)
class Optimum:
    p: Array  # (n, k)
    duals: Array  # (q, n)
    log_likelihood: float
    gap: float
    iterations: int


def certify(
    w: Array, restrictions: Restrictions, x: Array, duals: Array, iterations: int
) -> Optimum | None:
    """The optimum, or None if the point misses a restriction or leaves too wide a gap."""
    n, k = w.shape
    basis, ceiling, fixed = restrictions.basis, restrictions.ceiling, restrictions.fixed
    duals = duals.copy()
    duals[len(fixed) :] -= duals[len(fixed) :].mean(axis=1, keepdims=True)
    negligible = _negligible_changes(x, basis)
    p, moments = np.empty((n, k)), np.empty_like(duals)
    log_likelihood = bound = 0.0
    for rows in row_blocks(n, k):
        weights, lam = w[rows], duals[:, rows]
        z = lam.T @ basis
        # Rounding can leave a z that should be tiny below zero; inside @ basis is at least 1/2.
        lift = 2 * np.maximum(_ROUNDING * np.abs(lam).sum(axis=0) - z.min(axis=1), 0)
        if lift.any():
            lam += restrictions.inside[:, None] * lift
            z = lam.T @ basis

        # Take the barrier's trace off, so that x = w / z holds to many digits for tiny w too.
        exact = weights / z
        close = (np.abs(exact - x[rows]) < negligible) & (exact > 0)
        cleaned = np.where(close, exact, x[rows])
        cleaned /= (cleaned @ ceiling)[:, None]
        # The gap is quadratic in this error, so a small gap alone would not make λ accurate.
        if not np.abs(cleaned * z - weights).max() <= _GAP_PER_ROW * n:
            return None
        moments[:, rows] = basis @ cleaned.T
        np.maximum(cleaned * ceiling, _LEAST, out=p[rows])
        log_likelihood += weighted_log(weights, p[rows])
        bound += weighted_log(weights, exact * ceiling) + float((lam[0] - 1).sum())

    m = moments.mean(axis=1)
    m[: len(fixed)] = fixed
    gap = bound - log_likelihood
    if not (np.abs(moments - m[:, None]).max() <= _VIOLATION and gap <= _GAP_PER_ROW * n):
        return None
    # Equation 3.7 takes the mean of z under P as 1. It is a hair above, and this keeps 1 + λᵀg > 0.
    duals /= (m @ duals).max()
    return Optimum(p, duals, log_likelihood, max(gap, 0.0), iterations)


def weighted_log(w: Array, p: Array) -> float:
    """Σ w log p, where p is 0 only if w is 0 or too small to count."""
    total = 0.0
    for rows in row_blocks(*w.shape):
        total += float(np.vecdot(w[rows], np.log(np.maximum(p[rows], _LEAST))).sum())
    return total


def _negligible_changes(x: Array, basis: Array) -> Array:
    """(k,) changes to x that no restriction would notice, even if σ is far below the range."""
    squares = basis[1] ** 2
    spread = x.mean(axis=0) @ squares + _LEAST
    share = spread / np.maximum(squares, spread)
    return share * (_VIOLATION / 4 / x.shape[1])
