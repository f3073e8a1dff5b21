"""The linear algebra of one Newton step: n systems of q ≤ 3 unknowns, coupled through m.

Row i has the matrix H_i = A diag(d_i) Aᵀ, where A is the basis and d = x / z. Factoring it
means finding a unit lower triangle T_i for which the functions T_i A are orthogonal under d_i.
The row is the last axis of every small array, so each operation serves all rows at once.
"""

from dataclasses import dataclass

import numpy as np

from elmix.el.arrays import Array, row_blocks

# A pivot this far below its diagonal entry has lost all but a few digits to cancellation.
_LEAST_PIVOT = 1e-12
# Added to H's diagonal. Where the dual is flat, rounding would otherwise throw λ far off.
_DAMPING = 1e-12


@dataclass(frozen=True)
class Factors:
    triangles: Array  # (q, q, n)
    pivots: Array  # (q, n) squared norms of the orthogonal functions
    functions: Array | None = None  # (q, n, k) their values, when worth the memory


@dataclass(frozen=True)
class Direction:
    m: Array  # (q,) Δm
    duals: Array  # (q, n) Δλ
    decrement: float  # Δλᵀ H Δλ, as a mean over rows
    coefficients: Array  # (q, n) Δz in terms of `functions`
    functions: Array | None

    def dz(self, basis: Array, rows: slice, out: Array) -> Array:
        if self.functions is None:
            return np.matmul(self.duals[:, rows].T, basis, out=out)
        # Where d is huge, Δz must be tiny; Δλᵀ A would get there only by cancellation.
        return np.einsum("qn,qnk->nk", self.coefficients[:, rows], self.functions[:, rows], out=out)


def eliminate(matrices: Array) -> Factors | None:
    """Factors the (q, q, n) normal equations, or gives None when they are too near singular."""
    q, _, n = matrices.shape
    work = np.zeros((q, 2 * q, n))
    work[:, :q] = matrices
    work.reshape(-1, n)[q :: 2 * q + 1] = 1
    pivots = work.reshape(-1, n)[:: 2 * q + 1]
    pivots += _DAMPING
    for c in range(q - 1):
        work[c + 1 :] -= (work[c + 1 :, c] / work[c, c])[:, None] * work[c]
    if not (pivots / matrices.reshape(-1, n)[:: q + 1]).min() > _LEAST_PIVOT:
        return None
    return Factors(work[:, q:], pivots)


def orthogonalise(basis: Array, x: Array, z: Array) -> Factors:
    """The same factors by Gram–Schmidt: a QR factorisation, accurate for d of any range."""
    q, (n, k) = len(basis), x.shape
    # q more columns, the identity under the weight _DAMPING. They also come out as the triangle.
    values, pivots = np.empty((q, n, k + q)), np.empty((q, n))
    columns = np.hstack([basis, np.eye(q)])[:, None]
    for rows in row_blocks(n, k):
        functions, norms = values[:, rows], pivots[:, rows]
        functions[:] = columns
        d = np.full(functions.shape[1:], _DAMPING)
        np.divide(x[rows], z[rows], out=d[:, :k])
        weighted: list[Array] = []
        for c, function in enumerate(functions):
            for earlier in [*range(c)] * 2:  # the second pass removes the rounding of the first
                share = np.vecdot(function, weighted[earlier]) / norms[earlier]
                function -= share[:, None] * functions[earlier]
            weighted.append(function * d)
            norms[c] = np.vecdot(function, weighted[c])
    return Factors(values[:, :, k:].transpose(0, 2, 1).copy(), pivots, values[:, :, :k])


def newton_direction(factors: Factors, misses: Array, imbalance: Array) -> Direction:
    """Solves H_i Δλ_i = misses_i − Δm, with Σ_i Δλ_i = −imbalance in the free entries of m.

    Finding Δm is a least-squares problem whose normal matrix is the Schur complement. That matrix
    is nearly singular when m lies on an edge of the feasible set, so Gram–Schmidt avoids it.
    """
    q, n = misses.shape
    first = q - len(imbalance)
    root = np.sqrt(factors.pivots)
    scaled = factors.triangles / root[:, None]
    rest = (scaled * misses).sum(axis=1).ravel()
    change = np.zeros(q)
    done: list[tuple[Array, Array, float]] = []
    for c in range(first, q):
        column, recipe = scaled[:, c].ravel(), np.zeros(q)
        recipe[c] = 1
        for earlier, its_recipe, its_norm in done * 2:
            share = column @ earlier / its_norm
            column, recipe = column - share * earlier, recipe - share * its_recipe
        norm = float(column @ column)
        amount = (column @ rest + recipe[first:] @ imbalance) / norm
        rest -= amount * column
        change += amount * recipe
        done.append((column, recipe, norm))
    coefficients = rest.reshape(q, n) / root
    duals = (factors.triangles * coefficients[:, None]).sum(axis=0)
    return Direction(change, duals, float(rest @ rest) / n, coefficients, factors.functions)
