import json
import math
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from support.optimality import (
    RESIDUALS,
    assert_multipliers_prove_optimum,
    assert_restrictions_hold,
    denominators,
    sites_on_a_line,
)

import elmix

CASES = json.loads(Path(__file__).with_name("known_optima.json").read_text())
W = sites_on_a_line()

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_optimum(case):
    w = case.get("weights")
    if w is None:
        w = elmix.kernel_weights(case["side"], case["kernel"], case["bandwidth"]).numpy()
    solution = elmix.solve(w, case["residuals"], mu=case.get("mu"))
    for field, value in case["expected"].items():
        assert getattr(solution, field) == pytest.approx(value, abs=case["tolerance"])
    assert_restrictions_hold(w, case["residuals"], solution)
    assert_multipliers_prove_optimum(w, case["residuals"], solution, pinned="mu" in case)


@pytest.mark.parametrize("mu", [None, 0.2])
@pytest.mark.parametrize("n", [3, 9])
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "tricube", "uniform"])
def test_agrees_with_cvxpy(kernel, n, mu):
    rng = np.random.default_rng(n)
    w, r = elmix.kernel_weights(rng.random(9), kernel, 0.3).numpy()[:n], rng.normal(size=9)
    p, m = cp.Variable(w.shape, nonneg=True), cp.Variable(2)
    restrictions = [cp.sum(p, axis=1) == 1, p @ r == (m[0] if mu is None else mu), p @ r**2 == m[1]]
    problem = cp.Problem(cp.Maximize(w[w > 0] @ cp.log(p[w > 0])), restrictions)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=cp.CLARABEL)

    solution = elmix.solve(w, r, mu)
    assert solution.log_likelihood == pytest.approx(problem.value, abs=1e-6)
    np.testing.assert_allclose(solution.p.numpy()[w > 0], p.value[w > 0], atol=1e-3)


def test_uniform_weights_give_plain_averaging():
    solution = elmix.solve(np.full((6, 6), 1 / 6), RESIDUALS)
    np.testing.assert_allclose(solution.p, 1 / 6, rtol=1e-15)
    assert solution.mu == pytest.approx(RESIDUALS.mean())
    assert solution.sigma2 == pytest.approx(RESIDUALS.var())
    assert solution.log_likelihood == pytest.approx(-6 * math.log(6))
    assert (solution.log_ratio, solution.iterations) == (0, 0)


@pytest.mark.parametrize("r", [[0.3, -1.2], [0.3, -1.2, 0.8], [0, 1e-17, 1], [5, 6, 1e200]])
def test_up_to_three_distinct_residuals_give_equal_rows(r):
    w = sites_on_a_line(len(r), bandwidth=0.5)
    np.testing.assert_allclose(elmix.solve(w, r).p, [w.mean(axis=0)] * len(r), atol=1e-12)


def test_tied_agents_split_a_common_share_by_their_weights():
    r = np.array([1, 1, 0, 0, 2, 0])
    groups = (r[:, None] == r).astype(float)
    expected = (W @ groups).mean(axis=0) * W / (W @ groups)
    np.testing.assert_allclose(elmix.solve(W, r).p, expected, atol=1e-12)


def test_every_mixture_agrees_at_the_probe_whatever_its_label():
    predictions = RESIDUALS + 10
    first, second = (elmix.solve(W, label - predictions) for label in (9.0, -250.0))
    assert np.ptp(W @ predictions) > 0.5
    assert np.ptp(first.p.numpy() @ predictions) < 1e-10
    np.testing.assert_allclose(first.p, second.p, atol=1e-10)
    assert first.mu - second.mu == pytest.approx(259)


@pytest.mark.parametrize("outlier", [300, -1e12, 1e18, 1e300])
def test_every_row_must_include_an_outlier(outlier):
    r = [*RESIDUALS[:5], outlier]
    solution = elmix.solve(W, r)
    assert W[:, 5].min() < 0.002
    np.testing.assert_allclose(solution.p[:, 5], W[:, 5].mean(), rtol=1e-3)
    assert_restrictions_hold(W, r, solution)


@pytest.mark.parametrize("outlier", [1e12, -1e18, 1e300])
def test_an_outlier_does_not_hide_the_other_residuals(outlier):
    # In the limit, the restrictions fix the outlier's share and the mean of the rest.
    p = elmix.solve(W, [*RESIDUALS[:5], outlier]).p.numpy()
    assert np.ptp(p[:, :5] @ RESIDUALS[:5]) < 1e-10


@pytest.mark.parametrize("r", [[4.0], [0.0] * 6, [-1e308] * 6])
@pytest.mark.parametrize("pinned", [False, True])
def test_equal_residuals_leave_the_weights_alone(r, pinned):
    w = sites_on_a_line(len(r))
    solution = elmix.solve(w, r, r[0] if pinned else None)
    np.testing.assert_allclose(solution.p, w, rtol=1e-15)
    assert (solution.mu, solution.sigma2, solution.log_ratio, solution.gap) == (r[0], 0, 0, 0)
    assert not solution.multipliers.any()


@pytest.mark.parametrize("scale", [1e-9, -1e9, 1e-150, 1e150])
def test_results_are_in_the_residuals_units(scale):
    plain, scaled = elmix.solve(W, RESIDUALS), elmix.solve(W, RESIDUALS * scale)
    assert scaled.mu / scale == pytest.approx(plain.mu)
    assert scaled.sigma2 / scale**2 == pytest.approx(plain.sigma2)
    np.testing.assert_allclose(scaled.multipliers.numpy() * [scale, scale**2], plain.multipliers)


@pytest.mark.parametrize(("scale", "sigma2"), [(2.0**-1074, 0), (2.0**1019, math.inf)])
def test_the_ends_of_float64_change_only_the_variance(scale, sigma2):
    r = np.array([3.0, -22, 8, 21, -4, 10])
    solution = elmix.solve(W, r * scale)
    assert torch.equal(solution.p, elmix.solve(W, r).p)
    assert solution.sigma2 == sigma2


def test_multipliers_give_tiny_entries_to_full_precision():
    w = np.array([[0.4, 0.3, 1e-300, 0.3, 1e-20], [0.3, 0.4 - 1e-9, 1e-40, 0.3, 1e-9]])
    r = [0, 1, 1.5, 2, 0.5]
    solution = elmix.solve(w, r)
    np.testing.assert_allclose(solution.p, w / denominators(r, solution), rtol=1e-11)


def test_mass_goes_where_the_weight_is_zero_when_it_must():
    solution = elmix.solve(np.eye(2), [0, 1])
    np.testing.assert_allclose(solution.p, 0.5, atol=1e-12)


@pytest.mark.parametrize("mu", [0.25, 1e-15, 1e-250])
def test_pinned_mean_of_two_residuals_fixes_p(mu):
    solution = elmix.solve([[0.5, 0.5], [1, 0]], [0, 1], mu=mu)
    np.testing.assert_allclose(solution.p, [[1 - mu, mu]] * 2, rtol=1e-11)
    assert solution.mu == mu
    assert solution.log_likelihood == pytest.approx(0.5 * math.log(mu) + 1.5 * math.log1p(-mu))


@pytest.mark.parametrize("outlier", [1e12, -1e300])
def test_pinned_mean_holds_at_the_scale_of_the_others_beside_an_outlier(outlier):
    r = np.array([*RESIDUALS[:5], outlier])
    np.testing.assert_allclose(elmix.solve(W, r, mu=0.5).p.numpy() @ r, 0.5, atol=1e-10)


def test_pinned_mean_on_the_boundary_is_feasible_when_all_weight_is_there():
    w = [[0.25, 0.75, 0], [1, 0, 0]]
    assert elmix.solve(w, [1, 1, 2], mu=1).p.tolist() == w


@pytest.mark.parametrize(
    ("w", "r", "mu", "message"),
    [
        (W, RESIDUALS, 3, r"mu=3.0 is infeasible: it lies outside .*\[-1.2, 2.1\]"),
        (W, [1] * 6, 0, "infeasible: it lies outside"),
        (W, RESIDUALS, -1.2, r"infeasible: it lies on the boundary .*w\[0, 0\]"),
        ([[0.5, 0.5]], [0, 1], 1e-320, "close to the edge"),
        (W, RESIDUALS, math.nan, "mu is nan"),
        (W, RESIDUALS, [0, 1], "mu must be one number"),
        (W, RESIDUALS, "0", "mu must be real numbers"),
        (W, [0, 1, math.inf, 3, 4, 5], None, r"residuals\[2\] is inf"),
        (W, RESIDUALS[:5], None, r"residuals must have shape \(6,\)"),
        (W, RESIDUALS[:, None], None, r"got shape \(6, 1\)"),
        (W, RESIDUALS * 1j, None, "residuals must be real"),
        (W, torch.ones(6, dtype=torch.complex64), None, "residuals must be real"),
        (W, np.ma.masked_less(RESIDUALS, 0), None, "masked"),
        (W, None, None, "got None"),
        ([0.5, 0.5], [0, 1], None, r"pass \[w\]"),
        ([[]], [], None, "w must have shape"),
        ([[1], [0.5, 0.5]], [0, 1], None, "rows of equal length"),
        ([[1, 0], [math.nan, 1]], [0, 1], None, r"w\[1, 0\] is nan"),
        ([[1.5, -0.5]], [0, 1], None, r"w\[0, 1\] is -0.5; weights cannot be negative"),
        ([[1, 0], [1, 1]], [0, 1], None, "row 1 of w sums to 2, .* divide each row"),
        ([[1, 0], [0, 0]], [0, 1], None, "row 1 of w sums to 0, .* positive weight"),
    ],
)
def test_bad_input_names_its_cause(w, r, mu, message):
    with pytest.raises(ValueError, match=message) as caught:
        elmix.solve(w, r, mu)
    assert isinstance(caught.value, elmix.InputError)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_tensors_of_any_precision_with_gradients(dtype):
    w, r = (torch.tensor(x, dtype=dtype, requires_grad=True) for x in (W, RESIDUALS))
    p = elmix.solve(w, list(r)).p
    assert p.dtype == torch.float64 and p.is_contiguous() and not p.requires_grad
    assert (p.sum(dim=1) - 1).abs().max() < 1e-14
    np.testing.assert_allclose(p, elmix.solve(W, RESIDUALS).p, atol=torch.finfo(dtype).eps)


def test_the_form_of_the_input_changes_no_bit():
    w, r = sites_on_a_line(37), np.sin(np.arange(37))
    expected = elmix.solve(w, r)
    for same_w in (w.tolist(), np.asfortranarray(w), torch.tensor(w.T).T):
        solution = elmix.solve(same_w, np.repeat(r, 2)[1::2])
        assert torch.equal(solution.p, expected.p) and solution.p.is_contiguous()
        assert solution.log_likelihood == expected.log_likelihood


@pytest.mark.parametrize("w", [W, np.full((6, 6), 1 / 6)])
def test_inputs_are_neither_changed_nor_shared(w):
    given_w, given_r = w.copy(), RESIDUALS.copy()
    elmix.solve(given_w, given_r).p.zero_()
    assert (given_w == w).all() and (given_r == RESIDUALS).all()
    assert given_w.flags.writeable
