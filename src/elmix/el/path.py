"""Follows the primal–dual path x z = w + τ to the optimum, and proves that it got there."""

from dataclasses import dataclass

import numpy as np

from elmix.el.arrays import Array
from elmix.el.newton import couple, eliminate, orthogonalise
from elmix.el.restrictions import Restrictions
from elmix.errors import ElmixError

_LEAST = 5e-324
OPT = dict(t0=0.1, clip=0.1, frac=0.99, red=0.1, floor=1e-12, rows=True, v=False, pw=1.3)


@dataclass(frozen=True)
class Optimum:
    p: Array
    duals: Array
    log_ratio: float
    gap: float
    iterations: int


def follow_path(w: Array, restrictions: Restrictions) -> Optimum:
    o = OPT
    n, k = w.shape
    A = restrictions.basis
    q, f = len(A), len(restrictions.fixed)
    AA = (A[:, None] * A).reshape(q * q, k)
    lam = np.repeat(restrictions.inside[:, None], n, axis=1)
    z = lam.T @ A
    mass = o["t0"]
    x = (w + 1 / k) / z / 2
    m = A @ x.mean(axis=0)
    m[:f] = restrictions.fixed
    careful = False
    for it in range(1, 201):
        y = (w + mass / k) / z
        d = x / z
        F = None if careful else eliminate((AA @ d.T).reshape(q, q, n))
        if F is None:
            careful = True
            F = orthogonalise(A, d)
        dm, c = couple(F, A @ y.T - m[:, None], lam[f:].sum(axis=1))
        dl = (F.triangles * c[:, None]).sum(axis=0)
        dz = dl.T @ A if F.functions is None else np.einsum("qn,qnk->nk", c, F.functions)
        dec = float((c * c * F.pivots).sum()) / n
        e = dz / z
        worst = -e.min(axis=1) if o["rows"] and it < 40 else np.full(n, -e.min())
        al = o["frac"] / np.maximum(worst, o["frac"])
        xn = y - x * e
        x = np.maximum(xn, o["clip"] * y)
        z = z + al[:, None] * dz
        lam += al * dl
        m += dm
        if o["v"]:
            print(
                it,
                f"{mass:.1e} dec {dec:.1e} al {al.min():.3f} {al.mean():.3f} clip {(x - xn).sum(1).max():.1e}",
                careful,
            )
        if mass <= o["floor"] and dec < 1e-11:
            viol = np.abs(A @ x.T - m[:, None]).max()
            L = lam.copy()
            L[f:] -= L[f:].mean(axis=1, keepdims=True)
            L += restrictions.inside[:, None] * (
                2e-15 * np.abs(L).sum(0) + 2 * np.maximum(-(L.T @ A).min(1), 0)
            )
            lr = float(np.vdot(w, np.log(x) - np.log(np.maximum(w, _LEAST))))
            gap = L[0].sum() - n - float(np.vdot(w, np.log(L.T @ A))) - lr
            if o["v"]:
                print(viol, gap)
            if viol < 1e-12 and gap < 1e-10 * n:
                lr += float(w.sum(0) @ np.log(A[0]))
                return Optimum(x * A[0], L / (m @ L).max(), lr, max(gap, 0), it)
        if al.min() > 0.5:
            mass = max(o["floor"], min(mass, max(mass * 0.02, dec * o["red"])))
    raise ElmixError("the solver did not converge")
