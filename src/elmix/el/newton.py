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


@dataclass(frozen=True)
class Factors:
    triangles: Array  # (q, q, n)
    pivots: Array  # (q, n) squared norms of the orthogonal functions
    functions: Array | None = None  # (q, n, k) their values, when worth the memory


def eliminate(matrices: Array) -> Factors | None:
    """Factors the (q, q, n) normal equations, or gives None when they are too near singular."""
    q, _, n = matrices.shape
    work = np.zeros((q, 2 * q, n))
    work[:, :q] = matrices
    work.reshape(-1, n)[q :: 2 * q + 1] = 1
    for c in range(q - 1):
        work[c + 1 :] -= (work[c + 1 :, c] / work[c, c])[:, None] * work[c]
    pivots = work.reshape(-1, n)[:: 2 * q + 1]
    if not (pivots / matrices.reshape(-1, n)[:: q + 1]).min() > _LEAST_PIVOT:
        return None
    return Factors(work[:, q:], pivots)


def orthogonalise(basis: Array, x: Array, z: Array) -> Factors:
    """The same factors by Gram–Schmidt: a QR factorisation, accurate for d of any range."""
    q, (n, k) = len(basis), x.shape
    values = np.empty((q, n, k))
    factors = Factors(np.repeat(np.eye(q)[:, :, None], n, axis=2), np.empty((q, n)), values)
    for rows in row_blocks(n, k):
        triangles, pivots = factors.triangles[:, :, rows], factors.pivots[:, rows]
        functions, d = values[:, rows], x[rows] / z[rows]
        functions[:] = basis[:, None]
        weighted: list[Array] = []
        for c, function in enumerate(functions):
            for earlier in [*range(c)] * 2:  # the second pass removes the rounding of the first
                share = np.vecdot(function, weighted[earlier]) / pivots[earlier]
                function -= share[:, None] * functions[earlier]
                triangles[c] -= share * triangles[earlier]
            weighted.append(function * d)
            pivots[c] = np.vecdot(function, weighted[c])
    return factors


def couple(factors: Factors, misses: Array, imbalance: Array) -> tuple[Array, Array]:
    """Solves H_i Δλ_i = misses_i − Δm, with Σ_i Δλ_i = −imbalance in the free entries of m.

    Returns Δm, and each Δλ_i as (q, n) coefficients of its row's orthogonal functions. Finding Δm
    is a least-squares problem whose normal matrix is the Schur complement; it is solved by
    Gram–Schmidt, since that matrix is nearly singular when m lies on an edge of the feasible set.
    """
    q = len(misses)
    first = q - len(imbalance)
    root = np.sqrt(factors.pivots)
    scaled = factors.triangles / root[:, None]
    rest = (scaled * misses).sum(axis=1).ravel()
    change = np.zeros(q)
    done: list[tuple[Array, Array, float]] = []
    for c in range(first, q):
        column, direction = scaled[:, c].ravel(), np.zeros(q)
        direction[c] = 1
        for earlier, its_direction, its_norm in done * 2:
            share = column @ earlier / its_norm
            column, direction = column - share * earlier, direction - share * its_direction
        norm = float(column @ column)
        amount = (column @ rest + direction[first:] @ imbalance) / norm
        rest -= amount * column
        change += amount * direction
        done.append((column, direction, norm))
    return change, rest.reshape(root.shape) / root
