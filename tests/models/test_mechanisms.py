"""Each test fails when the mechanism that it names is taken out of `model=tabular`."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.tabular import gradients, model_for, rows_of, trained

import elmix

ADDITIVE, NETWORK = -100.0, 100.0  # blends that leave one expert


def changed(model, **values):
    """A copy with some parameters filled in. `local_gate` stands for `local.gate`."""
    model = deepcopy(model)
    for name, value in values.items():
        model.get_parameter(name.replace("local_", "local.")).data[:] = value
    return model


def at(model, *points):
    return model(torch.tensor(points).float()).detach()[:, 0]


def error(model, rows):
    return (model(rows.x) - rows.y).square().mean().item()


def interaction(model):
    """Zero for any sum of one curve in u and one in v."""
    corners = at(model, (1, 1), (-1, -1), (1, -1), (-1, 1))
    return (corners @ torch.tensor([1.0, 1, -1, -1])).item()


def product(u, v):
    return u * v


@pytest.fixture(scope="module")
def saddle():
    return trained(rows_of(product))


@pytest.fixture
def line():
    rows = rows_of(lambda u, v: u)
    return model_for(rows, width=8), rows


def test_ramps_let_the_additive_expert_bend():
    model = trained(rows := rows_of(lambda u, v: u.abs() + (2 * v).sin()))
    assert error(changed(model, blend=ADDITIVE), rows) < 0.1


def test_the_learnt_link_lets_effects_multiply():
    model = trained(rows_of(lambda u, v: (0.5 * (u + v)).exp() - 1.3))
    assert interaction(changed(model, blend=ADDITIVE)) > 0.5  # it is truly 1.09


def test_learnt_priors_find_the_one_input_that_matters():
    model = trained(rows_of(lambda u, *others: u, 40, inputs=12, noise=0.3))
    fresh = rows_of(lambda u, *others: u, inputs=12, seed=1)
    assert error(changed(model, blend=ADDITIVE), fresh) < 0.05


def test_the_blend_goes_to_the_expert_that_is_right(saddle):
    assert saddle.experts().blend_logit() > 1


def test_the_final_blend_favours_the_network_and_is_sharper_than_the_learnt_one(saddle):
    def final_logit(blend):
        model = changed(saddle, blend=blend, local_blend=0)
        low, high = (at(changed(model, blend=end), (1, 1)) for end in (ADDITIVE, NETWORK))
        share = (at(model, (1, 1)) - low) / (high - low)
        return share.logit().item(), model.experts().blend_logit().item()

    (even, _), (leaning, learnt) = final_logit(0), final_logit(0.1)
    assert even > 0.2
    assert leaning - even > 1.1 * learnt


def test_a_prediction_far_beyond_the_sites_targets_is_drawn_in(line):
    model = changed(line[0], blend=ADDITIVE)
    model.slopes.data[0] = 1
    near, far, further = at(model, (1, 0), (100, 0), (101, 0))
    assert further - far == pytest.approx((near - at(model, (0, 0))).item() / 2, rel=0.01)


def test_far_predictions_that_prove_right_are_drawn_in_less(line):
    model, rows = changed(line[0], blend=ADDITIVE), line[1]
    model.slopes.data[0] = 1
    wild = replace(rows, x=100 * rows.x, y=100 * rows.y)
    assert (
        gradients(model, wild)["reach"] < 0 < gradients(model, replace(wild, y=0 * rows.y))["reach"]
    )


def test_only_the_networks_linear_path_extrapolates(saddle):
    network = changed(saddle, blend=NETWORK, bend=0, skip=0)
    assert at(network, (5, 1)) == at(network, (9, 1))
    network.skip.data[0] = 1
    assert at(network, (5, 1)) < at(network, (9, 1))


def test_a_site_learns_slopes_of_its_own(line):
    model = trained(rows := line[1], line[0], only="local")
    assert error(changed(model, blend=ADDITIVE), rows) < 0.5


@pytest.mark.parametrize("own", ["level", "offsets", "gain"])
def test_a_site_adapts_the_common_network(saddle, own):
    curves = {"level": lambda u, v: u * v + 1, "offsets": lambda u, v: (u + 0.5) * v}
    rows = rows_of(curves.get(own, lambda u, v: 2 * u * v))
    network = changed(saddle, blend=NETWORK)
    before = error(network, rows)
    assert error(trained(rows, network, only=f"local.{own}", steps=20), rows) < 0.7 * before


def test_a_small_site_is_held_closer_to_the_typical_one(line):
    def pull_back(rows):
        model = changed(line[0], local_level=1)
        model.adapt(rows, line[1].y)
        return gradients(model, line[1])["local.level"].sum()

    assert pull_back(10) > pull_back(1000) + 1


def test_a_site_with_senseless_targets_shuts_its_gate(saddle):
    senseless = rows_of(lambda u, v: 0 * u, noise=1.0, seed=1)
    model = trained(senseless, deepcopy(saddle), only="local", steps=30)
    assert abs(interaction(model)) < 0.05 * interaction(saddle)


@pytest.mark.parametrize("fold", range(4))
def test_a_member_never_trains_on_its_fold_and_alone_predicts_it(line, fold):
    model, rows = line[0], replace(line[1], fold=torch.full((200,), fold))
    moved = gradients(model, rows)["head"].flatten(1).any(1)
    assert moved.tolist() == [member != fold for member in range(4)]
    before = model(rows.x, rows.fold)
    model.head.data[moved] += 1
    assert torch.equal(model(rows.x, rows.fold), before)


def test_a_row_that_was_dealt_no_fold_keeps_one_in_any_batch(line):
    def left_out(row, other):
        rows = replace(line[1].take(torch.tensor([other, row])), fold=None)
        heads = gradients(line[0], replace(rows, weight=torch.tensor([0.0, 1.0])))["head"]
        return heads.flatten(1).any(1).tolist().index(False)

    folds = [left_out(row, 99) for row in range(12)]
    assert folds == [left_out(row, 100) for row in range(12)] and len(set(folds)) > 2


def test_dropout_disturbs_training_but_not_validation(line):
    first, second = (gradients(*line, seed) for seed in range(2))
    assert not torch.allclose(first["second"], second["second"])
    assert torch.equal(first["blend"], second["blend"])


def test_the_lasso_takes_an_idle_input_from_the_network():
    rows = rows_of(lambda u, v, w: u * v, inputs=3)
    rows.x[:, 2] = 0
    used, _, idle = trained(rows).first[:3].norm(dim=1)
    assert idle < 0.1 * used


def test_an_outlier_pulls_no_harder_for_being_further_out(line):
    model, rows = line
    far, further = (gradients(model, replace(rows, y=rows.y + y))["slopes"] for y in (100, 1000))
    torch.testing.assert_close(far, further)


def test_a_noisy_site_counts_for_less(line):
    def pull(noise):
        noisy = rows_of(lambda u, v: 0 * u, noise=noise)
        model = trained(noisy, deepcopy(line[0]), only="local.noise", steps=20)
        return gradients(model, replace(line[1], y=0.1 * line[1].y))["slopes"].norm()

    assert pull(3.0) < 0.5 * pull(1.0)


def test_rows_count_for_less_where_the_link_is_steep(line):
    """With the noise in step with the link's slope, equal errors pull equally at any level."""

    def pull(level):
        model = changed(line[0], bend=0.2, head=0, local_level=level)
        model.adapt(10**9, line[1].y)
        y = changed(model, blend=NETWORK)(line[1].x).detach() + 1
        return gradients(model, replace(line[1], y=y))["local.level"].sum().item()

    assert pull(3.0) == pytest.approx(pull(-3.0), rel=0.01)


def test_logit_decay_holds_back_a_network_that_is_certain():
    rows = rows_of(lambda u, v: (u < 100).long())
    model = changed(model_for(rows, width=8), local_level=torch.tensor([-10.0, 10.0]))
    model.adapt(10**9, rows.y)  # so that the level's own prior has no say
    assert (gradients(model, rows)["local.level"][..., 1] > 0.01).all()


@pytest.mark.parametrize("curve", [lambda u, v: u + 5 * v**3, lambda u, v: (u > v).long()])
def test_a_likelihoods_pull_is_the_derivative_of_its_misfit(curve):
    model = model_for(rows := rows_of(curve), width=8)
    scores = torch.randn(200, 2, 4, model.head.shape[-1], requires_grad=True)
    y = model.likelihood.encode(rows.y, scores.shape[:1], scores)[:, None, None]
    fit = model.likelihood.fit(
        scores, torch.full((1, 2, 1, 1), 0.95), y, torch.full((1, 2, 1), 2.0)
    )
    (derivative,) = torch.autograd.grad(fit.misfit.sum(), scores)
    torch.testing.assert_close(fit.pull[:, 0], derivative[:, 0])


def test_the_common_model_has_the_rate_of_a_rare_class():
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"u": generator.normal(size=1800), "site": list("abcd") * 450})
    rows["y"] = generator.random(1800) < 1 / (1 + np.exp(3.5 - rows.u))
    run = elmix.fit(rows, "y", "site", out=False, measure_alone=False)
    expected = run.predict(rows.assign(site="new")).probability_True.mean()
    assert expected == pytest.approx(rows.y.mean(), rel=0.15)
