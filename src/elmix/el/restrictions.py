"""The restrictions on each row's mean and variance, in a basis that is always well conditioned.

Any basis of the span of (1, r, r²) states the same restrictions. With a and b the least and the
greatest residual, this one is 1, a line and the arch (r − a)(b − r), each of a height near 1.
It is made of differences of residuals, so it keeps full precision whatever their offset, and
beside an outlier of any size. The arch is exactly zero when there are only two distinct values,
so no tolerance decides the rank.
"""

from dataclasses import dataclass

import numpy as np

from elmix.el.arrays import Array
from elmix.errors import InputError

_LEAST_CEILING = 1e-305


@dataclass(frozen=True)
class Restrictions:
    """Each row x of P / ceiling has basis @ x = m, for one m that starts with `fixed`."""

    basis: Array  # (q, k) with q = 2 or 3, and entries in [−1, 1]
    fixed: Array  # the row's total, then its mean when μ is pinned
    start: Array  # (k,) a positive x that meets the fixed restrictions
    inside: Array  # (q,) dual variables with inside @ basis near 1, and zero past `fixed`
    slope_unit: float  # basis[1] / ceiling is r / slope_unit, up to a constant
    arch_unit: float  # basis[2] / ceiling is (r − a)(b − r) / ((b − a) · arch_unit)

    @property
    def ceiling(self) -> Array:
        """(k,) within a factor 2, the most that a row can give each agent. All 1 with μ free."""
        return self.basis[0]


class Residuals:
    """Passes between the residuals' own units and those of the basis."""

    def __init__(self, values: Array, mu: float | None) -> None:
        # A power of two, so exact. It keeps differences from overflowing or being subnormal.
        size = np.abs(values).max()
        self.unit = 4.0 if size > 2.0**1022 else 2.0**-500 if size < 2.0**-500 else 1.0
        self.values = values / self.unit
        self.mu = None if mu is None else mu / self.unit
        self.low, self.high = float(self.values.min()), float(self.values.max())
        self.span = self.high - self.low

    def restrictions(self, w: Array) -> Restrictions:
        """Needs two distinct residuals, and a pinned μ strictly between the extremes."""
        above, below = self.values - self.low, self.high - self.values
        if self.mu is None:
            centre = self.values[w.sum(axis=0).argmax()]  # differences matter most near the mass
            basis = [np.ones_like(above), (self.values - centre) / self.span]
            fixed, inside, slope_unit = [1.0], [1.0, 0.0], self.span
            start = basis[0] / len(above)
        else:
            # Mass far out on one side must be balanced on the other, so it has to be small.
            left, right = self.mu - self.low, self.high - self.mu
            slope_unit = min(left, right)
            reach = np.maximum(np.abs(self.values - self.mu), slope_unit)
            basis = [slope_unit / reach, (self.values - self.mu) / reach]
            fixed, inside = [1.0, 0.0], [1.0, 0.5 * ((right - left) / self.span)]
            if not basis[0].min() >= _LEAST_CEILING:
                raise InputError(
                    f"mu={self.mu * self.unit} is so close to the edge of the residuals' range "
                    "that P cannot be written in float64; move mu inwards or leave it free"
                )
            sides = basis[1] > 0
            start = 1 / np.where(sides, basis[1][sides].sum(), -basis[1][~sides].sum())
            start /= start @ basis[0]
        nearer, farther = np.minimum(above, below), np.maximum(above, below)
        arch_unit = float(nearer.max())
        if arch_unit > 0:
            arch = basis[0] * (nearer / arch_unit) * (farther / self.span)
            basis.append(arch / arch.max())
            inside.append(0.0)
            arch_unit *= float(arch.max())
        return Restrictions(
            np.array(basis), np.array(fixed), start, np.array(inside), slope_unit, arch_unit
        )

    def moments(self, p: Array) -> tuple[float, float, float]:
        """μ and σ² of the rows of P, and the most by which a row misses a restriction."""
        mass = p.mean(axis=0)
        centre = float(self.values[mass.argmax()]) if self.mu is None else self.mu
        deviations = self.values - centre
        shift = float(mass @ deviations) if self.mu is None else 0.0
        deviations -= shift
        sigma2 = float(np.square(np.sqrt(mass) * deviations * self.unit).sum())
        u = deviations / (self.span or 1.0)
        misses = p @ np.array([np.ones_like(u), u, u * u - mass @ (u * u)]).T - (1, 0, 0)
        mu = min(max(centre + shift, self.low), self.high)
        return mu * self.unit, sigma2, float(np.abs(misses).max())

    def multipliers(self, restrictions: Restrictions, duals: Array, mu: float) -> Array:
        """(n, 2): each row's dual polynomial, as coefficients of r − μ and of (r − μ)² − σ²."""
        multipliers = np.zeros((duals.shape[1], 2))
        slope, unit = duals[1], restrictions.slope_unit
        if len(duals) == 3:
            centre = mu / self.unit
            tilt = ((self.high - centre) - (centre - self.low)) / self.span
            # Added before the division, so that an overflow gives inf and never inf − inf.
            unit = min(unit, restrictions.arch_unit)
            slope = slope * (unit / restrictions.slope_unit)
            slope += duals[2] * tilt * (unit / restrictions.arch_unit)
            multipliers[:, 1] = -duals[2] / restrictions.arch_unit / self.span / self.unit**2
        multipliers[:, 0] = slope / unit / self.unit
        return multipliers
