import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from support.optimality import (
    RESIDUALS,
    assert_multipliers_prove_optimum,
    assert_restrictions_hold,
    sites_on_a_line,
)

import elmix
from elmix.el import path
from elmix.el.certificate import certify
from elmix.el.restrictions import Residuals

HARD = json.loads(Path(__file__).with_name("hard_problems.json").read_text())


@pytest.mark.parametrize("case", HARD, ids=lambda case: case["name"])
def test_problems_that_need_a_safeguard(case):
    w, r = case["weights"], case["residuals"]
    solution = elmix.solve(w, r, case["mu"])
    assert_restrictions_hold(w, r, solution)
    assert solution.iterations <= case["most_steps"]


@pytest.mark.parametrize("mu", [None, 0.1])
@pytest.mark.parametrize("bandwidth", [0.2, 0.02, 0.001])
def test_both_paces_agree_on_a_problem_of_several_blocks(bandwidth, mu, monkeypatch):
    w, r = sites_on_a_line(150, bandwidth=bandwidth), np.random.default_rng(0).normal(size=150)
    likelihoods = []
    for pace in path.PACES:
        monkeypatch.setattr(path, "PACES", [pace])
        solution = elmix.solve(w, r, mu)
        assert_restrictions_hold(w, r, solution)
        assert_multipliers_prove_optimum(w, r, solution, pinned=mu is not None)
        likelihoods.append(solution.log_likelihood)
    assert np.ptp(likelihoods) < 1e-8


def test_the_default_kernel_takes_few_steps():
    rng = np.random.default_rng(0)
    assert elmix.solve(elmix.kernel_weights(rng.random(128)), rng.normal(size=128)).iterations <= 15


def test_an_unfinished_path_is_an_error(monkeypatch):
    monkeypatch.setattr(path, "PACES", [dataclasses.replace(path.PACES[0], patience=1)])
    with pytest.raises(elmix.ElmixError, match="could not prove an optimum"):
        elmix.solve(np.eye(6), RESIDUALS)


def test_the_certificate_accepts_only_the_optimum():
    w = sites_on_a_line()
    restrictions = Residuals(RESIDUALS, None).restrictions(w)
    best = path.follow_path(w, restrictions)

    def accepts(x, duals):
        return certify(w, restrictions, x, duals, iterations=0) is not None

    assert accepts(best.p, best.duals)
    assert not accepts(0.999 * best.p + 0.001 / 6, best.duals)  # feasible, but not the best
    assert not accepts(best.p + 1e-9 * (w - best.p), best.duals)  # better, but not feasible
    assert not accepts(best.p, best.duals * 1.001)
    assert not accepts(best.p * np.nan, best.duals)
