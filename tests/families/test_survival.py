"""The survival family's sums and scores, against scikit-survival and known answers."""

import numpy as np
import pytest
import torch
from sksurv.metrics import brier_score, concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv
from support.survival import followed

from elmix.config.tuning import tuning_of
from elmix.distributed.group import Group
from elmix.families.clusters import Clusters
from elmix.families.survival import hazards
from elmix.families.survival.estimates import Observed
from elmix.families.survival.family import Survival
from elmix.families.survival.timeline import Timeline, choose_timeline, count_times
from elmix.families.tally import ScoredSite, Setup
from elmix.federation.sums import Sums

ROWS = followed(600)
TIME, EVENT = ROWS.days.to_numpy(np.float32), ROWS.died.to_numpy() > 0
TIMELINE = choose_timeline(count_times(TIME, EVENT))
FAMILY = Survival(timeline=TIMELINE)
Y = torch.from_numpy(np.stack([TIME, EVENT], 1))
OUTPUTS = torch.tensor(ROWS.x.to_numpy())[:, None].expand(-1, len(TIMELINE.ends))
ONES = np.ones(len(Y))


def scores(outputs=OUTPUTS, y=Y, sites=None, weights=None):
    sites = np.zeros(len(y), int) if sites is None else sites
    return {s.name: s.estimate for s in FAMILY.scores(outputs, y, sites, Clusters(weights=weights))}


def test_kaplan_meier_agrees_with_scikit_survival_on_tied_times():
    time = np.ceil(TIME / 50)
    steps, curve = kaplan_meier_estimator(EVENT, time)
    assert Observed(time, EVENT, ONES).kaplan_meier(steps) == pytest.approx(curve)
    steps, curve = kaplan_meier_estimator(EVENT, time, reverse=True)
    assert Observed(time, EVENT, ONES).followed(steps + 0.5) == pytest.approx(curve)


@pytest.mark.parametrize("tied", [False, True])
def test_the_concordance_agrees_with_scikit_survival(tied):
    y = torch.stack([(Y[:, 0] / 50).ceil(), Y[:, 1]], 1) if tied else Y
    outputs = OUTPUTS.round() if tied else OUTPUTS
    expected = concordance_index_censored(EVENT, y[:, 0].numpy(), outputs[:, 0].numpy())[0]
    assert scores(outputs, y)["concordance"].value == pytest.approx(expected)


def test_only_rows_of_one_site_make_a_pair():
    sites, right, pairs = np.arange(len(Y)) % 4, 0, 0
    for rows in (sites == site for site in range(4)):
        _, agree, differ, *_ = concordance_index_censored(EVENT[rows], TIME[rows], ROWS.x[rows])
        right, pairs = right + agree, pairs + agree + differ
    shifted = OUTPUTS + torch.from_numpy(sites)[:, None]
    assert scores(shifted, sites=sites)["concordance"].value == pytest.approx(right / pairs)


def test_the_brier_score_agrees_with_scikit_survival():
    ends = np.array(TIMELINE.ends)
    times = ends[Observed(TIME, EVENT, ONES).followed(ends) >= 0.2]
    curves, rows = hazards.survival(TIMELINE, OUTPUTS, times).numpy(), Surv.from_arrays(EVENT, TIME)
    assert 10 < len(times) < len(ends)
    expected = brier_score(rows, rows, curves, times)[1].mean()
    assert scores()["Brier score"].value == pytest.approx(expected)


def test_a_row_of_weight_n_counts_as_n_copies():
    copies = np.arange(len(Y)) % 3 + 1 + 2 * EVENT
    rows = np.arange(len(Y)).repeat(copies)
    weighted, repeated = scores(weights=copies), scores(OUTPUTS[rows], Y[rows])
    for name, estimate in weighted.items():
        assert estimate.value == pytest.approx(repeated[name].value)
        assert estimate.value != pytest.approx(scores()[name].value)


def test_the_intervals_hold_the_value_of_many_rows():
    rows = followed(24_000, seed=1)
    y = torch.tensor(rows[["days", "died"]].to_numpy(np.float32))
    outputs = torch.tensor(rows.x.to_numpy())[:, None].expand(-1, OUTPUTS.shape[1])
    samples = [scores(*pair) for pair in zip(outputs.split(120), y.split(120), strict=True)]
    for name, truth in scores(outputs, y).items():
        covered = np.mean([each[name].low <= truth.value <= each[name].high for each in samples])
        assert 0.9 <= covered < 1, name


@pytest.mark.parametrize("step", [1e-3, 200])
def test_outputs_of_zero_give_the_kaplan_meier_curve_of_all_rows(step):
    time = np.ceil(TIME / step) * (1 if step > 1 else step)
    timeline = choose_timeline(count_times(time, EVENT))
    curve = hazards.survival(timeline, torch.zeros(len(timeline.ends)), timeline.ends)
    expected = Observed(time, EVENT, ONES).kaplan_meier(np.array(timeline.ends))
    assert curve.numpy() == pytest.approx(expected, abs=0.003 if step > 1 else 0.015)


def test_a_timeline_ends_before_the_last_few_rows_and_spares_a_quiet_start():
    ages = np.append(np.linspace(60, 90, 100), [500, 600, 700, 800])
    timeline = choose_timeline(count_times(ages, np.ones(104)))
    assert (timeline.ends[0], timeline.ends[-1]) == (59, 90)
    assert hazards.survival(timeline, torch.zeros(len(timeline.ends)), [55]) > 0.99


def test_a_constant_hazard_decodes_to_the_exponential_distribution():
    timeline = Timeline([1.0, 3.0, 10.0], np.log([0.1, 0.2, 0.7]).tolist())
    outputs = torch.tensor([0.5, 1, 4, 20]).log()[:, None].expand(-1, 3)
    rates, times = np.array([0.05, 0.1, 0.4, 2]), [0, 0.5, 3, 7, 15]
    columns = Survival(timeline=timeline).decode(outputs)
    assert columns["risk"] == pytest.approx(10 * rates)
    assert columns["median"] == pytest.approx([np.inf, *(np.log(2) / rates[1:])])
    expected = np.exp(-np.outer(rates, times))
    assert hazards.survival(timeline, outputs, times).numpy() == pytest.approx(expected, rel=1e-5)


def fit_of(scores):
    """`scores` are (rows, 2 experts). Also the misfit's gradient in them."""
    likelihood, scores = FAMILY.likelihood(tuning_of(2)), scores.float().clone().requires_grad_()
    y = likelihood.encode(Y, Y.shape[:1], scores)[:, None, None]
    fit = likelihood.fit(scores[..., None, None].expand(-1, -1, 1, OUTPUTS.shape[1]), None, y, None)
    return fit, torch.autograd.grad(fit.misfit.sum(), scores)[0]


def test_the_pull_is_the_misfits_derivative_and_wild_scores_stay_finite():
    fit, gradient = fit_of(OUTPUTS[:, :2])
    assert torch.allclose(gradient, fit.pull[..., 0, 0], atol=1e-4)
    wild, gradient = fit_of(1e4 * OUTPUTS[:, :2])
    assert all(each.isfinite().all() for each in (gradient, wild.misfit, wild.pull))


def test_the_network_is_drawn_towards_the_additive_expert_and_not_the_other_way():
    fit, gradient = fit_of(OUTPUTS[:, :2] + torch.tensor([0, 1]))
    additive, network = (gradient - fit.pull[..., 0, 0]).T
    assert additive.abs().max() < 1e-4 and network.min() > 0.5


def test_the_verdicts_score_does_not_depend_on_the_batches():
    known = [(Y, torch.ones(len(Y)).double())]
    rule = FAMILY.scoring_rule(known)
    rule.expect(lambda: known)
    batches = zip(OUTPUTS.split(7), Y.split(7), strict=True)
    rows = torch.cat([rule.compare(outputs, 0 * outputs, y) for outputs, y in batches])
    joined, alone, naive = rows.mean(0)[:3].tolist()
    assert joined == pytest.approx(scores()["Brier score"].value)
    assert joined < 0.9 * naive and alone == pytest.approx(naive, rel=0.01)


def test_a_site_adds_its_rows_to_a_risk_group_five_at_a_time():
    site = ScoredSite(14, (2,), [(Y, torch.ones(len(Y)))])
    setup = Setup({"a": site}, set(), [], [], 3, Sums(Group()))
    tally = FAMILY.scorer(setup).tallies["a"]
    tally.add(OUTPUTS[:14], Y[:14], ONES[:14])
    assert np.unique(tally.by_risk()[0], return_counts=True)[1].tolist() == [7, 7]
