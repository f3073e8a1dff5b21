"""Follows the primal–dual path to the optimum of the joint problem.

With A the basis of the restrictions, x a row of P in that basis's scale, and z = λᵀA, the optimum
has x z = w, A x = m in every row, and Σ_i λ_i = 0 in the free entries of m. Newton's method solves
x z = w + τ instead while τ shrinks, which makes zero and tiny weights ordinary input.
"""

import math

import numpy as np

from elmix.el.arrays import Array, row_blocks
from elmix.el.certificate import Optimum, certify
from elmix.el.newton import Factors, couple, eliminate, orthogonalise
from elmix.el.restrictions import Restrictions
from elmix.errors import ElmixError
from elmix.pulse import pulse

_MOST_STEPS = 1000
# The barrier is kτ, the weight that the path adds to each row.
_FIRST_BARRIER = 0.1
_LAST_BARRIER = 1e-14
_SETTLED = 1e-11  # a Newton decrement per row below which the certificate is worth trying


def follow_path(w: Array, restrictions: Restrictions) -> Optimum:
    """The certified optimum for (n, k) weights whose rows sum to 1."""
    point = _Point(w, restrictions)
    barrier = _FIRST_BARRIER
    for iteration in range(1, _MOST_STEPS + 1):
        pulse.beat()
        decrement, shortest = point.step(barrier / w.shape[1])
        if shortest < 0.9:
            continue  # lowering τ while any row is far from the path makes that row crawl
        if barrier == _LAST_BARRIER and decrement < _SETTLED:
            optimum = certify(w, restrictions, point.x, point.duals, iteration)
            if optimum is not None:
                return optimum
            point.by_qr = True
        barrier = max(min(barrier, decrement**1.5), 1e-4 * barrier, _LAST_BARRIER)
    raise ElmixError(
        f"the solver could not prove an optimum in {_MOST_STEPS} steps for w of shape {w.shape}; "
        "this is a fault in elmix, so please report it with w, the residuals and mu"
    )


class _Point:
    """A point with x > 0 and z > 0. The other conditions hold only as the steps converge."""

    def __init__(self, w: Array, restrictions: Restrictions) -> None:
        n, k = w.shape
        self.w, self.basis = w, restrictions.basis
        self.free = slice(len(restrictions.fixed), None)
        self.products = (self.basis[:, None] * self.basis).reshape(-1, k)
        self.by_qr = False

        z = restrictions.inside @ self.basis
        x = 1 / (k * z)
        self.duals = np.repeat(restrictions.inside[:, None], n, axis=1)  # (q, n)
        self.m = self.basis @ x
        self.m[: len(restrictions.fixed)] = restrictions.fixed
        # z is updated, not recomputed from λ, which would lose the entries that approach 0.
        self.x, self.z = np.tile(x, (n, 1)), np.tile(z, (n, 1))
        self.aim = np.empty((n, k))  # (w + τ) / z, where x belongs if z does not move
        self.blocks = row_blocks(n, k)
        self.scratch = np.empty((2, self.blocks[0].stop, k))

    def step(self, tau: float) -> tuple[float, float]:
        """One Newton step. Returns its decrement per row, and the least share any row could take."""
        factors, misses = self._linearise(tau)
        change, coefficients = couple(factors, misses, self.duals[self.free].sum(axis=1))
        self.m += change
        decrement = float((coefficients**2 * factors.pivots).sum()) / len(self.w)
        # How much of the way to the boundary a step may go: nearly all of it near the optimum.
        reach = 1 - min(max(math.sqrt(decrement), 1e-5), 0.1)
        direction = (factors.triangles * coefficients[:, None]).sum(axis=0)
        shortest = 1.0
        for rows in self.blocks:
            dz, ratio = self.scratch[:, : rows.stop - rows.start]
            if factors.functions is None:
                np.matmul(direction[:, rows].T, self.basis, out=dz)
            else:
                np.einsum("qn,qnk->nk", coefficients[:, rows], factors.functions[:, rows], out=dz)
            x, z, aim = self.x[rows], self.z[rows], self.aim[rows]
            np.divide(dz, z, out=ratio)
            if (least := ratio.min()) < -reach:
                lengths = reach / np.maximum(-ratio.min(axis=1), reach)
                dz *= lengths[:, None]
                direction[:, rows] *= lengths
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
        self.duals += direction
        return decrement, shortest

    def _linearise(self, tau: float) -> tuple[Factors, Array]:
        """Each row's factored matrix, and how far A · aim is from m."""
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
        return factors, moments - self.m[:, None]
