"""The fallback on a site's own model, and the refit on the test rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.training import run

import elmix
from elmix.algorithms.refit import refit as refit_on_all_rows
from elmix.commands.compose import compose_config
from elmix.config.tuning import VERSIONS
from elmix.distributed.group import Group
from elmix.models.tabular.stacking import stacked_share
from elmix.training.final_models import FinalModels
from elmix.training.loop import Training

pytestmark = pytest.mark.usefixtures("no_report")

SHORT = {"rounds": 2, "agent": {"shared_steps": 50}, "model": {"width": 8}}


def table(curve, sizes, inputs=3, seed=0, noise=0.2):
    """`curve` takes the inputs, and the sites' numbers."""
    generator, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = generator.normal(size=(len(site), inputs))
    y = curve(x.T, site) + noise * generator.normal(size=len(site))
    return pd.DataFrame(x).add_prefix("x").assign(site=[f"s{n}" for n in site], y=y)


def fit(rows, out=False, **settings):
    return elmix.fit(rows, target="y", site="site", out=out, **settings)


def errors(fitted, rows):
    misses = fitted.predict(rows.drop(columns="y")).prediction.to_numpy() - rows.y
    return (misses**2).groupby(rows.site).mean()


def training_on(rows, folder, *settings):
    rows.to_csv(folder / "rows.csv", index=False)
    data = "data=table", f"data.path={folder}/rows.csv", "data.site=site", "data.target=y"
    short = "experiment=auto", "rounds=2", "agent.shared_steps=5", "model.width=4"
    training = Training(compose_config([*data, *short, *settings]), Group())
    run(training)
    return training


def line(x, site):
    return x[0] + x[1]


@pytest.mark.parametrize("refit", [True, False])
def test_what_only_the_latest_rows_show_is_learnt_after_the_test(refit):
    rows = table(line, [100] * 3).assign(week=np.arange(300) % 50)
    rows["drug"] = np.where((rows.week >= 42) & (rows.week % 2 == 0), "new", "old")
    rows["y"] += 3 * (rows.drug == "new")
    fitted = fit(rows, time="week", data={"refit": refit}, measure_alone=False, **SHORT)
    assert fitted.summary.test > 2 and fitted.summary.refitted == refit
    assert (errors(fitted, rows[rows.drug == "new"]).max() < 1) == refit


def test_a_table_with_no_sites_deals_out_every_test_row(tmp_path):
    table(line, [203]).drop(columns="site").to_csv(tmp_path / "rows.csv", index=False)
    data = "data=table", f"data.path={tmp_path}/rows.csv", "data.target=y"
    sites = Training(compose_config([*data, "experiment=auto"]), Group()).federation.sites
    learnt = torch.cat([site.on_all_rows().train.y for site in sites])
    assert len(learnt) == len(learnt.unique()) == 203


def test_no_figure_depends_on_the_refit_even_if_it_is_done_again(tmp_path):
    training = training_on(table(line, [60] * 3), tmp_path, "min_sites=3")
    training.agents.members[0].round = 0  # it has just returned, and catches up with the others
    first = training.finish()
    for agent in training.agents.members:
        agent.site = replace(agent.site, spare=replace(agent.site.spare, y=-agent.site.spare.y))
    before = training.agents.trial_losses()
    assert training.finish() == first and not torch.equal(training.agents.trial_losses(), before)


def test_the_refit_trains_each_member_on_its_own_fold_and_holds_what_that_had_set(tmp_path):
    training = training_on(table(line, [60] * 3), tmp_path, "stop.keep_best=false")
    for agent in training.agents.members:
        rows = agent.site.train
        agent.site = replace(agent.site, train=replace(rows, fold=0 * rows.fold))
        agent.site = replace(agent.site, spare=agent.site.train)
    model = training.agents.members[0].model
    before = {name: value.clone() for name, value in model.named_parameters()}
    training.finish()
    same = {name for name, value in model.named_parameters() if torch.equal(value, before[name])}
    assert same == {*model.validated()}
    # Weight decay alone would only shrink the first member's slopes.
    assert model.slopes[:, 0].norm() > before["slopes"][:, 0].norm()


def test_a_refit_without_a_site_takes_other_batches(tmp_path, monkeypatch):
    training, orders = training_on(table(line, [600] * 3), tmp_path, "min_sites=2"), []
    agent = training.agents.members[0]
    monkeypatch.setattr(training.algorithm, "round", lambda *_, **__: orders.append(agent.order))
    for absent in (frozenset(), frozenset({2})):
        monkeypatch.setattr(training.group, "absent", absent)
        refit_on_all_rows(training.algorithm)
    assert not np.array_equal(*(order.take(0, 1) for order in orders))


@pytest.mark.parametrize(("rows", "refits"), [(40, False), (600, True)])
def test_there_is_no_refit_without_a_site_if_batches_cannot_differ(
    tmp_path, monkeypatch, rows, refits
):
    training = training_on(table(line, [rows] * 4), tmp_path, "measure_alone=false")
    monkeypatch.setattr(training.sums, "masked", True)
    monkeypatch.setattr(training.group, "absent", frozenset({2}))
    final = FinalModels(training.algorithm, lambda: ([], []), training.common, None)
    assert (final.refits, not final.warnings) == (refits, refits)


def unlike(x, site):
    return np.where(site == 0, 2 * x[0] * x[1], x[2])


@pytest.fixture(scope="module")
def one_unlike(tmp_path_factory):
    out = tmp_path_factory.mktemp("unlike") / "run"
    return fit(table(unlike, [300] + [600] * 4), out, rounds=2, model={"width": 4}), out


def test_a_site_that_the_common_model_does_not_help_falls_back(one_unlike):
    fitted, fresh = one_unlike[0], table(unlike, [500] * 5, seed=1)
    shares = [site.own_share for site in fitted.summary.sites.values()]
    assert shares[0] > 0.5 and shares[1:] == [0] * 4
    plain = fit(table(unlike, [300] + [600] * 4), rounds=2, model={"width": 4}, measure_alone=False)
    assert errors(fitted, fresh).s0 < 0.5 * errors(plain, fresh).s0
    assert fitted.summary.sites["s0"].test < 0.5 * plain.summary.sites["s0"].test


@pytest.mark.parametrize(
    ("rows", "odd"),
    [(50, lambda x: 3 * x[4] - 2 * x[0]), (150, lambda x: 20 * x[4] + 50)],
    ids=["other slopes", "another scale"],
)
def test_so_does_a_small_site_that_is_far_from_the_others(rows, odd):
    def curve(x, site):
        return np.where(site == 0, odd(x), x[0] + np.sin(2 * x[1]) + x[2] * x[3])

    fitted = fit(table(curve, [rows] + [200] * 6, inputs=5), model={"width": 8})
    assert fitted.summary.sites["s0"].own_share > 0.8
    assert errors(fitted, table(curve, [500], inputs=5, seed=1)).s0 < 0.2


def test_its_file_has_both_models_and_the_common_one_has_nothing_of_its_own(one_unlike):
    (fitted, out), fresh = one_unlike, table(unlike, [20] * 5, seed=1)
    pd.testing.assert_series_equal(errors(elmix.load(out), fresh), errors(fitted, fresh))
    files = [elmix.load(out / "models" / f"{name}.safetensors") for name in ("s0", "s1")]
    new = [each.predict(fresh.assign(site="new"), side={}) for each in (*files, fitted)]
    assert new[0].equals(new[1]) and new[0].equals(new[2])
    assert files[0].model().own is not None and files[1].model().own is None


def test_many_tiny_sites_do_not_weaken_what_a_large_one_has_alone():
    def curve(x, site):
        return np.sin(2 * x[0]) * x[1] + x[2] ** 2

    rows = table(curve, [2500] + [5] * 60, noise=0.05)
    alone = fit(rows, rounds=1, data={"refit": False}).summary.sites["s0"]
    assert alone.alone < 0.08 * alone.naive


def test_a_share_needs_clear_evidence():
    generator = torch.Generator().manual_seed(0)
    truth, noise, other = torch.randn(3, 200, 1, generator=generator)
    y, one = truth + noise, torch.ones(1, 1)
    assert stacked_share(0 * truth, truth, y, 2 * one, None) > 0.8
    assert stacked_share(0 * truth[:8], truth[:8], y[:8], 2 * one, None) == 0
    assert stacked_share(truth, truth + other, y, one, None) == 0
    assert stacked_share(truth * torch.nan, truth, y, one, None) == 1
    assert stacked_share(truth, truth * torch.nan, y, one, None) == 0


def test_a_site_that_has_had_no_case_yet_does_not_conclude_that_it_never_will():
    joined, never = torch.tensor([[0.95, 0.05]] * 50), torch.tensor([[1.0, 0.0]] * 50)
    assert stacked_share(joined, never, never, joined * (1 - joined), None) == 0


def mirrored(x, site):
    return np.where(site % 3, 1, -1) * x[0] * x[1]


def noise_only(x, site):
    return 0 * x[0]


@pytest.mark.parametrize(
    ("curve", "sizes", "inputs", "noise", "off", "gain"),
    [
        (mirrored, [40] * 18, 3, 0.2, {"gate_shut": 0.0}, 0.6),
        (noise_only, [75] * 4, 200, 1.0, {"crowding": 0.0}, 0.95),
    ],
    ids=["a gate turns negative", "a wide table's priors stay narrow"],
)
def test_each_mechanism_of_version_2_cuts_the_error(
    monkeypatch, curve, sizes, inputs, noise, off, gain
):
    rows, fresh = (table(curve, [n * s for s in sizes], inputs, n, noise) for n in (1, 4))
    settings = {"rounds": 2, "measure_alone": False, "data": {"test_share": 0}}
    with_it = errors(fit(rows, **settings), fresh).mean()
    newest = max(VERSIONS)
    monkeypatch.setitem(VERSIONS, newest, replace(VERSIONS[newest], **off))
    assert with_it < gain * errors(fit(rows, **settings), fresh).mean()


def test_sites_that_train_alone_go_through_the_whole_schedule_in_the_refit(tmp_path):
    training = training_on(table(line, [60] * 3), tmp_path, "principal=local")
    before = training.agents.members[0].steps_taken
    training.finish()
    assert training.agents.members[0].steps_taken == 2 * before
