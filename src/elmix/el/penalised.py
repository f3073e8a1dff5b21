"""The penalised empirical likelihood. Row i of P solves the convex problem

    max over p in the simplex:  α Σ_j w_ij log p_j − Σ_m a_im nll(y_m, Σ_j p_j f_jm)

by damped primal–dual Newton steps. Conjugate gradients find each step, so no k × k Hessian is
ever formed: all rows share the predictions f, and every product is one matrix multiplication.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from elmix.core.heartbeat import heartbeat
from elmix.el.arrays import Array
from elmix.errors import InputError

_TO_BOUNDARY = 0.995
_MOST_TRIES = 60


@dataclass(frozen=True)
class PenalisedSolution:
    p: Tensor  # (n, k) float64, positive, with rows summing to 1
    gap: float  # no row's objective is further than this from its optimum
    iterations: int


class _Fit:
    """Σ_m a_im nll(y_m, mixture) and its derivatives. Mixtures are (n, outputs, m)."""

    def __init__(self, predictions: Tensor, targets: Tensor, a: Tensor) -> None:
        f = np.ascontiguousarray(predictions.double().numpy().transpose(0, 2, 1))
        self.classes = not targets.is_floating_point()
        if self.classes:
            f = f - f.mean(1, keepdims=True)
            self.y = (np.arange(f.shape[1])[:, None] == targets.numpy()).astype(np.float64)
        else:
            self.y = targets.double().numpy().reshape(predictions.shape[1:]).T
        # Rows of P sum to 1, so only the agents' differences matter, and nothing large cancels.
        self.centre = f[np.abs(f).sum((1, 2)).argmin()]
        self.f = (f - self.centre).reshape(len(f), -1)
        self.squares = self.f**2
        self.a = a.double().numpy()[:, None, :]

    def spread(self, p: Array) -> Array:
        return (p @ self.f).reshape(len(p), *self.y.shape)

    def collect(self, values: Array) -> Array:
        return values.reshape(len(values), -1) @ self.f.T

    def at(self, mixture: Array, a: Array) -> tuple[Array, Array]:
        """Each row's loss, and the expected target: class probabilities, or the mixture itself."""
        outputs = mixture + self.centre
        if not self.classes:
            return (a * (outputs - self.y) ** 2).sum((1, 2)) / 2, outputs
        outputs -= outputs.max(1, keepdims=True)
        odds = np.exp(outputs)
        total = odds.sum(1, keepdims=True)
        nll = np.log(total) - (outputs * self.y).sum(1, keepdims=True)
        return (a * nll).sum((1, 2)), odds / total

    def hessian_times(self, v: Array, expected: Array, weights: Array) -> Array:
        change = self.spread(v)
        if self.classes:
            change -= np.einsum("ncm,ncm->nm", expected, change)[:, None]
        change *= weights
        return self.collect(change)

    def curvature(self, mixture: Array, weights: Array) -> Array:
        """Roughly the second derivative on the way from each mixture to each agent."""
        weights = np.broadcast_to(weights, mixture.shape)
        pulled = weights * mixture
        total = weights.reshape(len(weights), -1) @ self.squares.T - 2 * self.collect(pulled)
        return np.maximum(total + np.einsum("ncm,ncm->n", pulled, mixture)[:, None], 0)


def solve_penalised(
    w: Tensor,
    predictions: Tensor,
    targets: Tensor,
    a: Tensor,
    alpha: float,
    tolerance: float = 1e-8,
    max_iterations: int = 100,
) -> PenalisedSolution:
    """Solve every row to a duality gap of `tolerance`. The solution's gap says if that failed.

    Args:
        w: (n, k) prior weights, with rows summing to 1. Zeros are allowed.
        predictions: (k, m, outputs) of each agent: logits for classes.
        targets: (m,) integer classes, or (m, outputs) floats with nll = |y − f|² / 2.
        a: (n, m) weights of the held-out rows. For regression they include 1 / σ².
        alpha: The weight of the prior against the held-out rows.
    """
    if not (predictions.isfinite().all() and a.isfinite().all()):
        raise InputError("the predictions and the weights of the held-out rows must be finite")
    fit = _Fit(predictions, targets, a)
    c = alpha * w.double().numpy()
    k = c.shape[1]
    p = c / alpha + 1e-3 / k
    p /= p.sum(1, keepdims=True)
    z = np.full_like(p, alpha)  # at the optimum p z = c, and z is the gradient plus a constant
    gaps = np.empty(len(p))
    live = np.arange(len(p))
    for iteration in range(max_iterations + 1):
        heartbeat.beat()
        mixture = fit.spread(p[live])
        loss, expected = fit.at(mixture, fit.a[live])
        gradient = fit.collect(fit.a[live] * (expected - fit.y))
        gaps[live] = _gaps(p[live], c[live], gradient)
        unsolved = gaps[live] > tolerance
        if iteration == max_iterations or not unsolved.any():
            break
        live = live[unsolved]
        mixture, loss, expected = mixture[unsolved], loss[unsolved], expected[unsolved]
        point = _Point(mixture, loss, expected, gradient[unsolved], p[live], z[live])
        # Aiming at p z = c + τ keeps tiny weights off the boundary until the rest is close.
        excess = np.maximum(point.p * point.z - c[live], 0).sum(1)
        tau = 0.05 / k * np.maximum(np.minimum(gaps[live], excess + 1e-3 * gaps[live]), tolerance)
        p[live], z[live] = _step(fit, fit.a[live], c[live] + tau[:, None], point)
    return PenalisedSolution(torch.from_numpy(p), float(gaps.max()), iteration)


@dataclass(frozen=True)
class _Point:
    mixture: Array
    loss: Array
    expected: Array
    gradient: Array
    p: Array
    z: Array


def _gaps(p: Array, c: Array, gradient: Array) -> Array:
    """How much each row can still gain, by convexity: Σ_j p z − c − c log(p z / c).

    The bound holds for any positive z = gradient + constant. It is least where Σ c / z = 1,
    which Newton's method approaches from below.
    """
    slope = gradient - gradient.min(1, keepdims=True)
    shift = np.maximum((c - slope).max(1, keepdims=True), 1e-30)
    for _ in range(_MOST_TRIES):
        q = c / (slope + shift)
        total = q.sum(1, keepdims=True)
        if total.max() < 1 + 1e-7:
            break
        shift += np.maximum(total - 1, 0) * total / (q / (slope + shift)).sum(1, keepdims=True)
    product = p * (slope + shift)
    logs = np.log(product) - np.log(np.where(c > 0, c, 1))
    return (product - c - c * logs).sum(1)


def _step(fit: _Fit, a: Array, c: Array, point: _Point) -> tuple[Array, Array]:
    p, z = point.p, point.z
    slope = point.gradient - c / p
    slope -= (p * slope).sum(1, keepdims=True)
    dp = _newton_direction(fit, a, point, slope)
    dz = (c - z * (p + dp)) / p
    length = _longest_step(p, dp)
    promised = (slope * dp).sum(1)
    change = fit.spread(dp)
    rounding = 1e-14 * (1 + point.loss)
    for _ in range(_MOST_TRIES):
        loss, _ = fit.at(point.mixture + length[:, None, None] * change, a)
        rise = loss - point.loss - (c * np.log1p(length[:, None] * dp / p)).sum(1)
        too_long = rise > 1e-4 * length * promised + rounding
        if not too_long.any():
            break
        length[too_long] /= 2
    p = p + length[:, None] * dp
    return p / p.sum(1, keepdims=True), z + _longest_step(z, dz)[:, None] * dz


def _longest_step(values: Array, change: Array) -> Array:
    return _TO_BOUNDARY / np.maximum((-change / values).max(1), _TO_BOUNDARY)


def _newton_direction(fit: _Fit, a: Array, point: _Point, slope: Array) -> Array:
    """Preconditioned conjugate gradients for (H + z / p) d = −slope, among d that sum to 0."""
    weights = a * point.expected if fit.classes else a
    barrier = point.z / point.p
    inverse = 1 / (barrier + fit.curvature(point.mixture, weights))
    shares = inverse / inverse.sum(1, keepdims=True)

    def projected(residual: Array) -> Array:
        return residual - _dot(shares, residual)

    direction = np.zeros_like(slope)
    residual = projected(-slope)
    search = inverse * residual
    size = _dot(residual, search)
    goal = size * np.minimum(1e-3, size)
    for _ in range(2 * slope.shape[1]):
        going = size > goal + 1e-30
        if not going.any():
            break
        image = fit.hessian_times(search, point.expected, weights) + barrier * search
        length = going * size / np.where(going, _dot(search, image), 1)
        direction += length * search
        residual = projected(residual - length * image)
        previous, size = size, _dot(residual, inverse * residual)
        search = inverse * residual + going * size / np.where(going, previous, 1) * search
    return direction


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nk,nk->n", left, right)[:, None]
