"""Follows the primal–dual path to the optimum of the joint problem.

With A the basis of the restrictions, x a row of P in that basis's scale, and z = λᵀA, the optimum
has x z = w, A x = m in every row, and Σ_i λ_i = 0 in the free entries of m. Newton's method solves
x z = w + τ instead while τ shrinks, which makes zero and tiny weights ordinary input.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmix.core.heartbeat import heartbeat
from elmix.el.arrays import Array, row_blocks
from elmix.el.certificate import Optimum, certify
from elmix.el.newton import Direction, eliminate, newton_direction, orthogonalise
from elmix.el.restrictions import Restrictions
from elmix.errors import ElmixError

_FIRST_BARRIER = 0.1  # the barrier is kτ, the weight that the path adds to each row
_SLOW_STEPS, _CAUTIOUS_FALL = 3, 0.03  # after more steps at one barrier, it falls no further
_SETTLED = 1e-11  # a Newton decrement per row below which the certificate is worth trying


class Point:
    """A point with x > 0 and z > 0, which starts feasible."""

    def __init__(self, w: Array, restrictions: Restrictions) -> None:
        n, k = w.shape
        self.w, self.basis = w, restrictions.basis
        self.free = slice(len(restrictions.fixed), None)
        self.products = (self.basis[:, None] * self.basis).reshape(-1, k)
        self.by_qr = False

        self.duals = np.repeat(restrictions.inside[:, None], n, axis=1)  # (q, n)
        self.m = self.basis @ restrictions.start
        self.m[: len(restrictions.fixed)] = restrictions.fixed
        self.x = np.repeat(restrictions.start[None], n, axis=0)
        # z is updated, not recomputed from λ, which would lose the entries that approach 0.
        self.z = self.duals.T @ self.basis
        self.aim = np.empty((n, k))  # (w + τ) / z, where x belongs if z does not move
        self.blocks = row_blocks(n, k)
        self.scratch = np.empty((2, self.blocks[0].stop, k))

    def direction(self, tau: float) -> Direction:
        """Linearises x z = w + τ, which gives x + Δx = aim − x Δz / z."""
        q, n = self.duals.shape
        matrices, moments = np.empty((q * q, n)), np.empty((q, n))
        for rows in self.blocks:
            aim = np.add(self.w[rows], tau, out=self.aim[rows])
            aim /= self.z[rows]
            moments[:, rows] = self.basis @ aim.T
            if not self.by_qr:
                d = np.divide(self.x[rows], self.z[rows], out=self.scratch[0, : len(aim)])
                matrices[:, rows] = self.products @ d.T
        factors = None if self.by_qr else eliminate(matrices.reshape(q, q, n))
        if factors is None:
            self.by_qr = True
            factors = orthogonalise(self.basis, self.x, self.z)
        imbalance = self.duals[self.free].sum(axis=1)
        return newton_direction(factors, moments - self.m[:, None], imbalance)

    def step_apart(self, direction: Direction, tau: float) -> float:
        """Each row's x and z go as far as they can. Returns the shortest of those steps."""
        # How much of the way to the boundary a step may go: nearly all of it near the optimum.
        reach = 1 - min(max(math.sqrt(direction.decrement), 1e-5), 0.1)
        shortest = 1.0
        for rows in self.blocks:
            dz, ratio = self.scratch[:, : rows.stop - rows.start]
            x, z, aim = self.x[rows], self.z[rows], self.aim[rows]
            direction.dz(self.basis, rows, out=dz)
            np.divide(dz, z, out=ratio)
            if (least := ratio.min()) < -reach:
                lengths = reach / np.maximum(-ratio.min(axis=1), reach)
                dz *= lengths[:, None]
                direction.duals[:, rows] *= lengths
                shortest = min(shortest, reach / -least)
            z += dz
            aim /= x
            np.subtract(aim, ratio, out=ratio)  # the new x over the old
            if (least := ratio.min()) < 1 - reach:
                lengths = (reach / np.maximum(1 - ratio.min(axis=1), reach))[:, None]
                ratio *= lengths
                ratio += 1 - lengths
                shortest = min(shortest, reach / (1 - least))
            x *= ratio
        self.duals += direction.duals
        self.m += direction.m
        return shortest

    def step_together(self, direction: Direction, tau: float) -> float:
        """One step length for everything, which keeps the point feasible. Returns that length.

        The step must lower Σ x z − (w + τ) log(x z), which is least on the path.
        """
        dz = direction.dz(self.basis, slice(None), out=np.empty_like(self.z))
        z_rate = dz / self.z
        x_rate = self.aim / self.x - 1 - z_rate
        product, target = self.x * self.z, self.w + tau
        length = 0.95 / max(-z_rate.min(), -x_rate.min(), 0.95)
        while length > 1e-12:
            growth = length * (x_rate + z_rate + length * x_rate * z_rate)
            if (product * growth - target * np.log1p(growth)).sum() <= tau / 100:
                break
            length /= 2
        self.x *= 1 + length * x_rate
        self.z += length * dz
        self.duals += length * direction.duals
        self.m += length * direction.m
        return length


@dataclass(frozen=True)
class Pace:
    step: Callable[[Point, Direction, float], float]
    steepest_fall: float  # of the barrier in one step
    last_barrier: float
    patience: int  # steps at one barrier before giving up


# Rows that step apart need far fewer steps, but on rare problems they go round in circles.
PACES = (
    Pace(Point.step_apart, steepest_fall=1e-4, last_barrier=1e-14, patience=100),
    Pace(Point.step_together, steepest_fall=0.1, last_barrier=1e-12, patience=1000),
)


def follow_path(w: Array, restrictions: Restrictions) -> Optimum:
    """The certified optimum for (n, k) weights whose rows sum to 1."""
    iterations = 0
    for pace in PACES:
        point, barrier, waited = Point(w, restrictions), _FIRST_BARRIER, 0
        while waited < pace.patience:
            heartbeat.beat()
            iterations, waited = iterations + 1, waited + 1
            tau = barrier / w.shape[1]
            direction = point.direction(tau)
            if not pace.step(point, direction, tau) >= 0.9:
                continue  # lowering τ while any row is far from the path makes that row crawl
            if barrier == pace.last_barrier and direction.decrement < _SETTLED:
                optimum = certify(w, restrictions, point.x, point.duals, iterations)
                if optimum is not None:
                    return optimum
                point.by_qr = True
            # The decrement is a mean, and hides the few rows that made this barrier slow to reach.
            caution = _CAUTIOUS_FALL if waited > _SLOW_STEPS else 0
            lower = max(
                direction.decrement * math.sqrt(direction.decrement),
                max(pace.steepest_fall, caution) * barrier,
                pace.last_barrier,
            )
            if lower < barrier:
                barrier, waited = lower, 0 if lower < barrier / 2 else waited
    raise ElmixError(
        f"the solver could not prove an optimum in {iterations} steps for w of shape {w.shape}; "
        "this is a fault in elmix, so please report it with w, the residuals and mu"
    )
