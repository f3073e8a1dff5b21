import cvxpy as cp
import numpy as np
import pytest
import torch

from elmix.el.penalised import solve_penalised
from elmix.errors import InputError


def problem(seed, classes, k=5, m=12, outputs=3, spread=1.0, narrow=1.0):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    w = (narrow * normal(k, k)).softmax(1)
    f = normal(1, m, outputs) + spread * normal(k, m, outputs)
    y = normal(m, outputs)
    return w, f, y.argmax(1) if classes else y, normal(k, m).abs()


def with_cvxpy(w, f, y, a, alpha):
    w, f, y, a = (values.numpy() for values in (w, f, y, a))
    p = cp.Variable(len(w), nonneg=True)
    mixture = sum(p[j] * f[j] for j in range(len(w)))
    if y.ndim == 1:
        nll = cp.log_sum_exp(mixture, axis=1) - mixture[np.arange(len(y)), y]
    else:
        nll = cp.sum(cp.square(mixture - y), axis=1) / 2
    used = np.flatnonzero(w)
    goal = cp.Maximize(alpha * w[used] @ cp.log(p[used]) - a @ nll)
    best = cp.Problem(goal, [cp.sum(p) == 1]).solve(cp.CLARABEL)

    def objective(values):
        p.value = values.numpy()
        return goal.value

    return p.value, best, objective


@pytest.mark.parametrize("classes", [False, True])
@pytest.mark.parametrize(("alpha", "zeros"), [(8, False), (0.5, False), (2, True)])
def test_agrees_with_cvxpy(classes, alpha, zeros):
    w, f, y, a = problem(0, classes)
    if zeros:
        w = w.triu() / w.triu().sum(1, keepdim=True)
    solution = solve_penalised(w, f, y, a, alpha)
    early = solve_penalised(w, f, y, a, alpha, max_iterations=1)
    assert solution.gap <= 1e-8 < early.gap
    for row in (0, 2, 4):
        p, best, objective = with_cvxpy(w[row], f, y, a[row], alpha)
        np.testing.assert_allclose(solution.p[row], p, atol=2e-4)
        assert objective(solution.p[row]) == pytest.approx(best, abs=1e-5)
        assert best - objective(early.p[row]) <= early.gap


def test_a_case_solved_on_paper():
    # log p + log(1 − p) − a (1 − p)² / 2 is stationary at p = 3/4 when a = 32/3.
    f, y = torch.tensor([[[1.0]], [[0.0]]]), torch.ones(1, 1)
    solution = solve_penalised(torch.full((1, 2), 0.5), f, y, torch.tensor([[32 / 3]]), alpha=2)
    assert solution.p[0].tolist() == pytest.approx([0.75, 0.25], abs=1e-5)


@pytest.mark.parametrize("classes", [False, True])
def test_p_is_w_when_the_rows_cannot_tell_agents_apart(classes):
    w, f, y, a = problem(1, classes)
    for predictions, weights in [(f, 0 * a), (f[:1].expand_as(f), a)]:
        p = solve_penalised(w, predictions, y, weights, 8).p
        torch.testing.assert_close(p, w, atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(40))
def test_converges_with_narrow_kernels_and_outlying_agents(seed):
    generator = np.random.default_rng(seed)
    k, m = generator.integers(1, 20, 2).tolist()
    spread, narrow = generator.choice([0.01, 0.3, 3]), generator.choice([0, 10, 500])
    w, f, y, a = problem(seed, seed % 2, k, m, spread=spread, narrow=narrow)
    f[0] *= generator.choice([1, 100])
    solution = solve_penalised(w, f, y, a, generator.choice([0.5, 8, 100]), tolerance=1e-6)
    assert solution.gap <= 1e-6
    assert (solution.p > 0).all()
    torch.testing.assert_close(solution.p.sum(1), torch.ones(k, dtype=torch.float64))


def test_refuses_predictions_that_are_not_finite():
    w, f, y, a = problem(0, classes=False)
    f[1, 2, 0] = torch.nan
    with pytest.raises(InputError, match="must be finite"):
        solve_penalised(w, f, y, a, 8)
