"""The principal's problem (equation 3.5): P, μ and σ² of greatest smoothed likelihood, together."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from elmix.el.arrays import Array, Numbers, finite_array, first_entry
from elmix.el.certificate import weighted_log
from elmix.el.path import follow_path
from elmix.el.restrictions import Residuals
from elmix.errors import InputError

_ROW_SUM_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Solution:
    """The optimum, with the evidence that it is one.

    Attributes:
        p: (n, k) float64 on the CPU. Each row sums to 1, and has mean `mu` and variance `sigma2`.
        mu: The mean of the residuals under every row of `p`.
        sigma2: Their variance under every row of `p`.
        multipliers: (n, 2), in the residuals' own units. With g_j = (r_j − μ, (r_j − μ)² − σ²),
            p_ij = w_ij / (1 + λ_i · g_j) where w_ij > 0.
        log_likelihood: ℓ = Σ w log p.
        log_ratio: ℓ − Σ w log w, which is never positive.
        gap: The duality gap: no P that meets the restrictions has a likelihood above ℓ + gap.
        violation: The most by which a row misses a restriction, with the residuals' range as 1.
        iterations: Newton steps taken; 0 when P = w needs none.
    """

    p: Tensor
    mu: float
    sigma2: float
    multipliers: Tensor
    log_likelihood: float
    log_ratio: float
    gap: float
    violation: float
    iterations: int


def solve(w: Numbers, residuals: Numbers, mu: float | None = None) -> Solution:
    """Maximises Σ w log P over rows of P that share one mean and one variance of the residuals.

    Args:
        w: (n, k) weights, not negative, with rows that sum to 1, as from `kernel_weights`.
        residuals: (k,) one for each agent.
        mu: Pins the mean. Left free, the problem always has a solution.

    Raises:
        InputError: A `ValueError`, for bad input or a `mu` that no P can meet.
    """
    with np.errstate(all="ignore"):  # tiny weights underflow, and σ² may be beyond float64
        weights = _check_weights(w)
        values = _check_residuals(residuals, weights)
        pinned = None if mu is None else _check_mu(mu, values, weights)
        return _solve(weights, Residuals(values, pinned))


def _solve(w: Array, residuals: Residuals) -> Solution:
    untilted = weighted_log(w, w)
    if _needs_no_tilt(w, residuals):
        p, log_likelihood, gap, iterations = w, untilted, 0.0, 0
        mu, sigma2, violation = residuals.moments(p)
        multipliers = np.zeros((len(w), 2))
    else:
        restrictions = residuals.restrictions(w)
        optimum = follow_path(w, restrictions)
        p, gap, iterations = optimum.p, optimum.gap, optimum.iterations
        log_likelihood = min(optimum.log_likelihood, untilted)  # above it only by rounding
        mu, sigma2, violation = residuals.moments(p)
        multipliers = residuals.multipliers(restrictions, optimum.duals, mu)
    return Solution(
        p=torch.from_numpy(p),
        mu=mu,
        sigma2=sigma2,
        multipliers=torch.from_numpy(multipliers),
        log_likelihood=log_likelihood,
        log_ratio=log_likelihood - untilted,
        gap=gap,
        violation=violation,
        iterations=iterations,
    )


def _needs_no_tilt(w: Array, residuals: Residuals) -> bool:
    """Whether P = w, the best of all P, plainly meets the restrictions."""
    weighted = residuals.values[w.any(axis=0)]
    if residuals.mu is not None:
        return bool((weighted == residuals.mu).all())
    return bool((weighted == weighted[0]).all() or (w == w[0]).all())


def _check_weights(w: Numbers) -> Array:
    """A copy of w whose rows sum to 1 in float64."""
    weights = finite_array(w, "w")
    if weights.ndim != 2 or weights.size == 0:
        hint = "; for a single row, pass [w]" if weights.ndim == 1 and weights.size else ""
        raise InputError(f"w must have shape (n, k) with n, k ≥ 1, got shape {weights.shape}{hint}")
    if weights.min() < 0:
        raise InputError(f"{first_entry(weights, weights < 0, 'w')}; weights cannot be negative")
    totals = weights.sum(axis=1)
    wrong = np.abs(totals - 1) > max(_ROW_SUM_TOLERANCE, _precision(w))
    if wrong.any():
        row = int(wrong.argmax())
        fix = "divide each row by its sum" if totals[row] else "give it a positive weight"
        raise InputError(f"row {row} of w sums to {totals[row]:.6g}, but must sum to 1; {fix}")
    return weights / totals[:, None]


def _precision(w: Numbers) -> float:
    if isinstance(w, Tensor) and w.is_floating_point():
        return torch.finfo(w.dtype).eps
    if isinstance(w, np.ndarray) and w.dtype.kind == "f":
        return float(np.finfo(w.dtype).eps)
    return 0.0


def _check_residuals(residuals: Numbers, w: Array) -> Array:
    values = finite_array(residuals, "residuals")
    if values.shape != w.shape[1:]:
        raise InputError(
            f"residuals must have shape {w.shape[1:]}, one for each column of w "
            f"(shape {w.shape}), got shape {values.shape}"
        )
    return values


def _check_mu(mu: float, residuals: Array, w: Array) -> float:
    given = finite_array(mu, "mu")
    if given.size != 1:
        raise InputError(f"mu must be one number or None, got shape {given.shape}")
    mu, low, high = given.item(), residuals.min(), residuals.max()
    if not low <= mu <= high:
        raise InputError(
            f"mu={mu} is infeasible: it lies outside the range of the residuals, [{low}, {high}], "
            "so no weights have that mean; choose a mu inside it or leave mu free"
        )
    starved = (w > 0) & (residuals != mu)
    if mu in (low, high) and starved.any():
        raise InputError(
            f"mu={mu} is infeasible: it lies on the boundary of the residuals' range, "
            f"[{low}, {high}], so P must be 0 at every other residual, and the likelihood is 0 "
            f"because {first_entry(w, starved, 'w')}; choose a mu strictly inside or leave mu free"
        )
    return mu
