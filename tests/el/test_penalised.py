import cvxpy as cp
import numpy as np
import pytest

from elmix.el.penalised import solve_penalised
from elmix.errors import InputError


def problem(seed, k=5, axes=12, spread=1.0, narrow=1.0):
    generator = np.random.default_rng(seed)
    logits = narrow * generator.normal(size=(k, k))
    w = np.exp(logits - logits.max(1, keepdims=True))
    errors = generator.normal(size=(k, 1, axes)) + spread * generator.normal(size=(k, k, axes))
    return w / w.sum(1, keepdims=True), errors


def with_cvxpy(w, errors, alpha):
    p, used = cp.Variable(len(w), nonneg=True), np.flatnonzero(w)
    goal = cp.Maximize(alpha * w[used] @ cp.log(p[used]) - cp.sum_squares(p @ errors) / 2)
    best = cp.Problem(goal, [cp.sum(p) == 1]).solve(cp.CLARABEL)

    def objective(values):
        p.value = values
        return goal.value

    return p.value, best, objective


@pytest.mark.parametrize("axes", [2, 30])
@pytest.mark.parametrize(("alpha", "zeros"), [(8, False), (0.5, False), (2, True)])
def test_agrees_with_cvxpy(axes, alpha, zeros):
    w, errors = problem(0, axes=axes)
    if zeros:
        w = np.triu(w) / np.triu(w).sum(1, keepdims=True)
    solution = solve_penalised(w, errors, alpha)
    early = solve_penalised(w, errors, alpha, max_iterations=1)
    assert solution.gap <= 1e-8 < early.gap
    for row in (0, 2, 4):
        p, best, objective = with_cvxpy(w[row], errors[row], alpha)
        np.testing.assert_allclose(solution.p[row], p, atol=2e-4)
        assert objective(solution.p[row]) == pytest.approx(best, abs=1e-5)
        assert best - objective(early.p[row]) <= early.gap


def test_a_case_solved_on_paper():
    # log p + log(1 − p) − a (1 − p)² / 2 is stationary at p = 3/4 when a = 32/3.
    errors = np.sqrt([[[0], [32 / 3]]])
    solution = solve_penalised(np.full((1, 2), 0.5), errors, alpha=2)
    assert solution.p[0].tolist() == pytest.approx([0.75, 0.25], abs=1e-5)


def test_p_is_w_when_the_rows_cannot_tell_agents_apart():
    w, errors = problem(1, spread=0)
    for same in (errors, 0 * errors):
        np.testing.assert_allclose(solve_penalised(w, same, 8).p, w, atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(40))
def test_converges_with_narrow_kernels_and_outlying_agents(seed):
    generator = np.random.default_rng(seed)
    k, axes = generator.integers(1, [20, 60]).tolist()
    spread, narrow = generator.choice([0.01, 0.3, 3]), generator.choice([0, 10, 500])
    w, errors = problem(seed, k, axes, spread, narrow)
    errors[:, 0] *= generator.choice([1, 100])
    solution = solve_penalised(w, errors, generator.choice([0.5, 8, 100]), tolerance=1e-6)
    assert solution.gap <= 1e-6
    assert (solution.p > 0).all()
    np.testing.assert_allclose(solution.p.sum(1), 1)


@pytest.mark.parametrize("seed", range(10))
def test_converges_in_a_rounds_steps_when_a_third_of_the_agents_are_broken(seed):
    w, errors = problem(seed, k=30, axes=40, spread=3, narrow=500)
    errors[:, :10] *= 500
    assert solve_penalised(w, errors, 16, tolerance=1e-3, max_iterations=30).gap <= 1e-3


def test_refuses_errors_that_are_not_finite():
    w, errors = problem(0)
    errors[1, 2, 0] = np.nan
    with pytest.raises(InputError, match="must be finite"):
        solve_penalised(w, errors, 8)
