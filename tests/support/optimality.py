"""Checks of a `Solution` that use only its public fields, in the residuals' own units."""

from fractions import Fraction

import numpy as np
import pytest

import elmix

RESIDUALS = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 1.0])


def sites_on_a_line(k=6, kernel="gaussian", bandwidth=0.3):
    return elmix.kernel_weights(np.linspace(0, 1, k), kernel, bandwidth).numpy()


def assert_restrictions_hold(w, residuals, solution):
    """The deviations are exact fractions of the range, so no scale or offset hides an error."""
    w, p = np.asarray(w), solution.p.numpy()
    exact = [Fraction(r) for r in residuals]
    span = (max(exact) - min(exact)) or 1
    u = np.array([float((r - Fraction(solution.mu)) / span) for r in exact])
    rounding_of_mu = float(min(Fraction(np.spacing(abs(solution.mu) / 2)) * 2 / span, 1))
    means = p @ u
    variances = p @ (u - means.mean()) ** 2
    assert p.min() >= 0 and (p[w > 0] > 0).all()
    assert np.abs(p.sum(axis=1) - 1).max() < 1e-14
    assert np.abs(means).max() < 1e-11 + rounding_of_mu
    assert np.ptp(means) < 1e-11 and np.ptp(variances) < 1e-11
    if 1e-100 < span < 1e100:
        assert solution.sigma2 / float(span) ** 2 == pytest.approx(variances[0], abs=1e-11)
    assert solution.log_likelihood == pytest.approx(w[w > 0] @ np.log(p[w > 0]), abs=1e-10)
    assert solution.log_ratio <= 0
    assert 0 <= solution.gap <= 1e-11 * len(w)
    assert solution.violation < 1e-11
    assert not solution.multipliers.isnan().any()


def denominators(residuals, solution):
    """1 + λᵀg of equation 3.7."""
    d = np.asarray(residuals) - solution.mu
    return 1 + solution.multipliers.numpy() @ np.array([d, d * d - solution.sigma2])


def assert_multipliers_prove_optimum(w, residuals, solution, pinned=False):
    """Weak duality, for residuals tame enough to be squared in float64."""
    w, z = np.asarray(w), denominators(residuals, solution)
    totals = solution.multipliers.sum(dim=0).numpy()
    assert z.min() > -1e-10
    assert np.abs(totals[1:] if pinned else totals).max() < 1e-8
    np.testing.assert_allclose(solution.p.numpy() * z, w, rtol=0, atol=1e-9)
    counts = w > 1e-13
    assert solution.log_ratio == pytest.approx(-w[counts] @ np.log(z[counts]), abs=1e-8)
