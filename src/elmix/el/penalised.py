"""The penalised empirical likelihood. Row i of P solves the convex problem

    max over p in the simplex:  α Σ_j w_ij log p_j − |pᵀ E_i|² / 2

by damped primal–dual Newton steps. Row j of E_i holds agent j's standardised errors at site i, or
any other factor of their Gram matrix. Each step solves a system as small as the factor has columns,
so no k × k Hessian is ever formed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from elmix.core.heartbeat import heartbeat
from elmix.el.arrays import Array
from elmix.errors import InputError

_TO_BOUNDARY = 0.995
_MOST_TRIES = 60


@dataclass(frozen=True)
class PenalisedSolution:
    p: Array  # (n, k), positive, with rows summing to 1
    gap: float  # no row's objective is further than this from its optimum
    iterations: int


def solve_penalised(
    w: Array, errors: Array, alpha: float, tolerance: float = 1e-8, max_iterations: int = 100
) -> PenalisedSolution:
    """Solve every row to a duality gap of `tolerance`. The solution's gap says if that failed.

    Args:
        w: (n, k) prior weights, with rows summing to 1. Zeros are allowed.
        errors: (n, k, d), the matrices E_i.
        alpha: The weight of the prior against the errors.
    """
    if not np.isfinite(errors).all():
        raise InputError("the errors on the held-out rows must be finite")
    # Rows of P sum to 1, so only the agents' differences matter, and nothing large cancels.
    errors = errors.transpose(0, 2, 1).copy()  # (n, d, k), since long rows are quickest
    centres = errors[np.arange(len(w)), :, np.abs(errors).sum(1).argmin(1)]
    errors -= centres[..., None]
    c, k = alpha * w, w.shape[1]
    log_c = np.log(np.where(c > 0, c, 1))
    p = w + 1e-3 / k
    p /= p.sum(1, keepdims=True)
    gradient = _gradient(p, errors, centres)
    # At the optimum p z = c, and z is the gradient plus a constant.
    z = gradient - gradient.min(1, keepdims=True)
    z += np.maximum(alpha - _dot(p, z), 0.3 * alpha)
    solution, gaps = np.empty_like(p), np.empty(len(p))
    live: Any = np.arange(len(p))
    for iteration in range(max_iterations + 1):
        heartbeat.beat()
        solution[live], gaps[live] = p, _gaps(p, c, log_c[live], gradient)
        unsolved = gaps[live] > tolerance
        if iteration == max_iterations or not unsolved.any():
            break
        if not unsolved.all():
            live, p, z, c, errors, centres, gradient = (
                each[unsolved] for each in (live, p, z, c, errors, centres, gradient)
            )
        # Aiming at p z = c + τ keeps tiny weights off the boundary until the rest is close.
        excess = np.maximum(p * z - c, 0).sum(1)
        tau = 0.05 / k * np.maximum(np.minimum(gaps[live], excess + 1e-3 * gaps[live]), tolerance)
        p, z = _step(errors, c + tau[:, None], p, z, gradient)
        gradient = _gradient(p, errors, centres)
    return PenalisedSolution(solution, float(gaps.max()), iteration)


def _mix(p: Array, errors: Array) -> Array:
    """(n, k) -> (n, d)"""
    return (errors @ p[..., None])[..., 0]


def _collect(errors: Array, values: Array) -> Array:
    """(n, d) -> (n, k)"""
    return (values[:, None] @ errors)[:, 0]


def _gradient(p: Array, errors: Array, centres: Array) -> Array:
    return _collect(errors, _mix(p, errors) + centres)


def _gaps(p: Array, c: Array, log_c: Array, gradient: Array) -> Array:
    """How much each row can still gain, by convexity: Σ_j p z − c − c log(p z / c).

    The bound holds for any positive z = gradient + constant. This takes the constant that would
    hold at the optimum, where the bound is 0.
    """
    slope = gradient - gradient.min(1, keepdims=True)
    least = np.maximum((c - slope).max(1, keepdims=True), 1e-30)
    shift = np.maximum(c.sum(1, keepdims=True) - _dot(p, slope), least)
    product = p * (slope + shift)
    logs = np.log(product) - log_c
    return (product - c - c * logs).sum(1)


def _step(errors: Array, c: Array, p: Array, z: Array, gradient: Array) -> tuple[Array, Array]:
    slope = gradient - c / p
    slope -= _dot(p, slope)
    dp = _newton_direction(errors, p / z, slope)
    dz = (c - z * (p + dp)) / p
    length = _longest_step(p, dp)
    promised, bend = _dot(slope, dp), (_mix(dp, errors) ** 2).sum(1, keepdims=True)
    for _ in range(_MOST_TRIES):
        change = length * dp / p
        # What the objective loses against its tangent. Written so, no large terms cancel.
        lost = length**2 * bend / 2 + _dot(c, change - np.log1p(change))
        too_long = lost > -0.9999 * length * promised + 1e-14
        if not too_long.any():
            break
        length[too_long] /= 2
    p = p + length * dp
    return p / p.sum(1, keepdims=True), z + _longest_step(z, dz) * dz


def _longest_step(values: Array, change: Array) -> Array:
    return _TO_BOUNDARY / np.maximum((-change / values).max(1, keepdims=True), _TO_BOUNDARY)


def _newton_direction(errors: Array, inverse: Array, slope: Array) -> Array:
    """Solves (E Eᵀ + 1 / inverse) d = −slope among d that sum to 0, by the Woodbury identity."""
    # Once all is centred on the mean with these weights, the sum looks after itself.
    shares = inverse / inverse.sum(1, keepdims=True)
    errors, slope = errors - _mix(shares, errors)[..., None], slope - _dot(shares, slope)
    root = np.sqrt(inverse)
    errors *= root[:, None]
    slope *= root
    system = errors @ errors.mT + np.eye(errors.shape[1])
    pull: Any = np.linalg.solve(system, errors @ slope[..., None])[..., 0]
    return root * (_collect(errors, pull) - slope)


def _dot(left: Array, right: Array) -> Array:
    return np.vecdot(left, right)[:, None]
