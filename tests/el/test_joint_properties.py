import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support.optimality import assert_multipliers_prove_optimum, assert_restrictions_hold

import elmix

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)

ANY_WEIGHT = st.sampled_from([0, 1e-300, 1e-15, 1e-8, 1]) | st.floats(0, 1)
ANY_RESIDUAL = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.floats(-3, 3),
    st.builds(lambda base, power: base + 10.0**power, st.integers(0, 2), st.integers(-18, 0)),
)
# Eighths stay exact under the shifts and scales below, so ties stay ties.
TAME_RESIDUAL = st.integers(-24, 24).map(lambda eighths: eighths / 8)


@st.composite
def problems(draw, weight, residual):
    n, k = draw(st.integers(1, 8)), draw(st.integers(1, 8))
    w = draw(arrays(float, (n, k), elements=weight))
    w[np.arange(n), draw(arrays(int, n, elements=st.integers(0, k - 1)))] = 1
    r = np.array(draw(st.lists(residual, min_size=k, max_size=k)))
    return w / w.sum(axis=1, keepdims=True), r


@settings(seeded, max_examples=300)
@given(problems(ANY_WEIGHT, ANY_RESIDUAL))
def test_every_finite_problem_is_solved(problem):
    assert_restrictions_hold(*problem, elmix.solve(*problem))


@seeded
@given(problems(ANY_WEIGHT, TAME_RESIDUAL))
def test_the_multipliers_prove_the_optimum(problem):
    assert_multipliers_prove_optimum(*problem, elmix.solve(*problem))


@seeded
@given(problems(ANY_WEIGHT, TAME_RESIDUAL), st.floats(0.01, 0.99))
def test_a_pinned_mean_is_met_and_cannot_beat_a_free_one(problem, place):
    w, r = problem
    assume(np.ptp(r) > 0)
    mu = r.min() + place * np.ptp(r)
    solution = elmix.solve(w, r, mu)
    assert solution.mu == mu
    assert_restrictions_hold(w, r, solution)
    assert_multipliers_prove_optimum(w, r, solution, pinned=True)
    assert solution.log_likelihood <= elmix.solve(w, r).log_likelihood + 1e-9


@seeded
@given(
    problems(st.floats(1e-3, 1), TAME_RESIDUAL),
    st.integers(-(10**12), 10**12),
    st.sampled_from([-1, 3, 2.0**-900, -(2.0**900)]),
    st.integers(0, 1000),
)
def test_shifting_scaling_and_permuting_change_nothing(problem, shift, scale, seed):
    w, r = problem
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(len(w)), rng.permutation(len(r))
    plain = elmix.solve(w, r)
    moved = elmix.solve(w[rows][:, columns], (r[columns] + shift) * scale)
    np.testing.assert_allclose(moved.p, plain.p.numpy()[rows][:, columns], atol=1e-9)
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-9)
    assert moved.mu / scale == pytest.approx(plain.mu + shift, rel=1e-15, abs=1e-9)
