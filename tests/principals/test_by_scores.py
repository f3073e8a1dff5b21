"""`heldout` from five numbers a site."""

import numpy as np
import pytest
import torch

from elmix.config.schema import KernelConfig
from elmix.principals.base import Evidence, Setting
from elmix.principals.heldout import by_scores
from elmix.principals.heldout.by_scores import SCORES, ByScores
from elmix.tasks.task import Task

K = 8
USUAL = dict(zip(SCORES, [5.0, 0.7, 0.7, 0.0, 0.5], strict=True))


def decided(changed, side=None, rounds=4, rows=200):
    """`changed` has, by site, the scores that are not the usual ones."""
    task, sizes, principal = Task("regression", (1,), 1), torch.full((K,), rows), ByScores(16.0)
    side = None if side is None else torch.tensor(side, dtype=torch.float64)[:, None]
    kernel = KernelConfig(bandwidth=0.1)
    principal.start(Setting(sizes, side, kernel, task, task.residuals, None, None, 0, sizes))
    summaries = {
        site: {name: torch.tensor(value) for name, value in (USUAL | changed.get(site, {})).items()}
        for site in range(K)
    }
    for round in range(1, rounds + 1):
        decision = principal.decide(Evidence(round, torch.ones(K).bool(), summaries=summaries))
    return decision


def test_alike_sites_weigh_alike():
    decision = decided({})
    assert decision.p.numpy() == pytest.approx(1 / K) and not decision.reasons


@pytest.mark.parametrize(
    ("scores", "reason"),
    [
        ({"descent": -0.1}, by_scores.REVERSED),
        ({"descent": np.nan}, by_scores.NOT_FINITE),
        ({"common_correlation": 0.05, "own_correlation": -0.05}, by_scores.NOISE),
        ({"common_correlation": -0.7, "own_correlation": -0.7}, by_scores.CONTRARY),
    ],
)
def test_a_faulty_site_loses_its_weight_and_is_named_with_the_reason(scores, reason):
    decision = decided({2: scores})
    assert decision.reasons == {2: reason} and decision.trust[2] < 0.05
    assert decision.p[0, 2] < 1e-3 and decision.p[0].sum() == pytest.approx(1)


def test_broken_updates_get_no_weight_from_their_first_round():
    assert decided({2: {"descent": -5.0}}, rounds=1).p[0, 2] == 0


def test_noise_is_found_where_sites_have_nothing_in_common():
    scores = {site: {"common_correlation": 0.0} for site in range(K)}
    scores[2]["own_correlation"] = 0.0
    assert decided(scores).reasons == {2: by_scores.NOISE}


def test_no_targets_are_judged_by_a_model_that_has_not_trained():
    noise = {"common_correlation": 0.0, "own_correlation": 0.0}
    assert decided({2: noise}, rounds=1).trust[2] == 1


@pytest.mark.parametrize("common", [0.0, -0.7])
def test_a_site_that_its_own_model_predicts_keeps_its_trust(common):
    decision = decided({2: {"common_correlation": common}})
    assert decision.trust[2] == 1 and (2 in decision.reasons) == (common < 0)


def test_neither_a_weak_relation_nor_a_few_rows_are_taken_for_noise():
    weak = {"common_correlation": 0.22, "own_correlation": 0.22}
    assert decided({2: weak}, rows=512).trust[2] > 0.5
    assert decided({2: dict.fromkeys(weak, 0.0)}, rows=10).trust[2] == 1


def test_side_information_decides_whom_a_site_is_judged_against():
    hard = {site: {"common_correlation": 0.02, "own_correlation": 0.02} for site in (5, 6, 7)}
    assert set(decided(hard).reasons) == {5, 6, 7}
    assert not decided(hard, side=[0, 0, 0, 0, 0, 9, 9, 9]).reasons


@pytest.mark.parametrize("moment", [{"residual_mean": 0.9}, {"residual_variance": 2.0}])
def test_the_likelihood_moves_weight_from_a_site_whose_moments_stray(moment):
    decision = decided({2: moment})
    p, strays = decision.p[0].numpy(), np.arange(K) == 2
    assert 0.9 / K < p[2] < 0.98 / K and decision.trust[2] == 1
    # At the optimum, α w / p less the penalty's gradient is the same for every site.
    size = moment.get("residual_mean", 1.0)
    slopes = 16 / K / p - K * size**2 * p[2] * strays
    assert slopes == pytest.approx(slopes[0], rel=1e-4)


def test_no_site_is_doubted_for_bad_luck_where_nothing_can_be_predicted():
    scores = {site: {"common_correlation": 0.01, "own_correlation": 0.01} for site in range(K)}
    decision = decided(scores | {2: dict.fromkeys(scores[2], -0.2)})
    assert decision.trust[2] == 1 and not decision.reasons
