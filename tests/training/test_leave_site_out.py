"""The common model, trained again without each site and scored there."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import elmix
from elmix.algorithms.shared import SharedSteps
from elmix.data.federation import Site
from elmix.evaluation.left_out import told
from elmix.evaluation.site_result import Rarity
from elmix.federation.masked import Unprotected
from elmix.federation.sums import Sums
from elmix.report.left_out import left_out_view
from elmix.runs.records import LeftOutScore, LeftOutSite
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Task
from elmix.training import leave_site_out
from elmix.training.leave_site_out import MOST_FOLDS, deal_sites
from elmix.training.recorded import RecordedRounds

QUICK = {"rounds": 2, "agent": {"shared_steps": 20}, "measure_alone": False, "device": "cpu"}
SITES = ["p", "q", "r", "<s>"]


def table(sites=SITES, rows=100):
    """The last site's targets are higher by 4, which no other site can tell."""
    random, site = np.random.default_rng(0), np.repeat(sites, rows)
    frame = pd.DataFrame(random.normal(size=(len(site), 2)), columns=["a", "b"])
    noise = 0.1 * random.normal(size=len(site))
    return frame.assign(y=2 * frame.a + 4 * (site == sites[-1]) + noise, site=site)


def fit(rows, site="site", **settings):
    return elmix.fit(rows, "y", site, **{"out": False, "leave_site_out": True} | QUICK | settings)


@pytest.fixture
def models(monkeypatch):
    """By site, the state of the model that it was scored on."""
    found, score = {}, leave_site_out.score_left_out

    def watched(model, site, federation):
        found[site.name] = model.state_dict()
        return score(model, site, federation)

    monkeypatch.setattr(leave_site_out, "score_left_out", watched)
    return found


@pytest.mark.parametrize("model", ["tabular", "linear"])
def test_a_patients_rows_do_not_narrow_the_intervals(model):
    once = table().assign(who=[f"P{n}" for n in range(400)])
    once["y"] += np.random.default_rng(1).normal(0, 10, 400)  # far above the models' own errors
    visits = pd.concat([once.assign(b=once.b + n) for n in range(4)])

    def width(rows):
        scores = fit(rows, group="who", model=model).summary.leave_site_out.sites["<s>"].scores
        (error,) = (each for each in scores if each.score == "RMSE")
        return (error.high - error.low) / error.value

    assert width(visits) > 0.75 * width(once)


def test_it_shows_a_site_that_differs_and_changes_nothing_else(tmp_path, capsys):
    plain = fit(table(), out=tmp_path, leave_site_out=None)
    assert plain.summary.leave_site_out is None
    run = fit(table(), out=tmp_path, resume=True)
    assert replace(run.summary, leave_site_out=None) == plain.summary
    assert run.predict(table()).equals(plain.predict(table()))
    assert run.predict(table(), side={}).equals(plain.predict(table(), side={}))

    found = run.summary.leave_site_out
    assert (
        found == elmix.load(tmp_path).summary.leave_site_out == fit(table()).summary.leave_site_out
    )
    odd, usual = found.sites["<s>"], found.sites["p"]
    assert odd.rows == 100 and odd.error == pytest.approx(16, rel=0.2)
    assert odd.naive == pytest.approx(table().y[300:].var(ddof=0), rel=1e-4)
    assert run.summary.sites["<s>"].test < usual.error < usual.naive
    assert "left-out RMSE" in capsys.readouterr().out
    for page in ((tmp_path / "report.html").read_text("utf-8"), run._repr_html_()):
        assert "left-out RMSE" in page and "<s>" not in page


def test_a_site_has_no_say_in_the_model_that_it_is_scored_on(models):
    fit(rows := table())
    before = dict(models)
    rows.loc[:9, "y"] = rows.y[:10].to_numpy()[::-1]  # of site p; the encoding stays the same
    fit(rows)
    torch.testing.assert_close(models["p"], before["p"], atol=1e-5, rtol=0)
    assert not torch.allclose(models["q"]["slopes"], before["q"]["slopes"], atol=1e-3)


@pytest.mark.parametrize("model", ["tabular", "mlp"])
def test_the_scores_are_those_of_evaluate_at_an_unknown_site(models, model):
    rows = table()
    ward = np.where(rows.b > 0, "day", "night of " + rows.site)  # only one site has each night
    rows = rows.assign(ward=ward, y=np.where(rows.a + rows.b[::-1].to_numpy() > 0, "ill", "well"))
    run = fit(rows, model=model)
    found, run._common = run.summary.leave_site_out.sites["q"], models["q"]
    expected = run.evaluate(rows[rows.site == "q"], side={}).query("site == 'q'")
    expected = expected.set_index(["score", "of"])[["value", "low", "high"]]
    wanted = {"accuracy", "AUC", "Brier score", "calibration slope", "observed/expected"}
    assert {each.score for each in found.scores} == wanted and found.rows == 100
    assert 1 - found.error == pytest.approx(expected.value["accuracy", ""])
    for each in found.scores:
        ends = expected.loc[each.score, each.of].tolist()
        assert [each.value, each.low, each.high] == pytest.approx(ends, rel=1e-4)


def test_each_fold_has_other_batches_and_a_faulty_site_trains_in_none(monkeypatch):
    seen, start = [], SharedSteps.start

    def watched(self):
        first = self.agents.members[-1]
        seen.append((self.federation.names, first.order.take(0, 1).tobytes()))
        start(self)

    monkeypatch.setattr(SharedSteps, "start", watched)
    run = fit(table(), corrupt={"sites": ["q"], "updates": "reversed"})
    assert sorted(names for names, _ in seen[1:]) == [["<s>", "p"], ["<s>", "r"], ["p", "r"]]
    assert len({batch for _, batch in seen}) == 4
    found = run.summary.leave_site_out
    assert found.faulty == ["q"] and set(found.sites) == set(SITES)
    assert 'No model learnt from "q"' in left_out_view(run.summary).lead


def test_many_sites_are_left_out_in_folds_of_like_size():
    sizes = list(range(10, 50))
    folds = deal_sites(sizes).folds
    assert len(folds) == MOST_FOLDS and sorted(np.concatenate(folds)) == list(range(40))
    assert np.ptp([sum(sizes[site] for site in fold) for fold in folds]) < max(sizes)
    run = fit(table([f"s{n}" for n in range(12)], 20), rounds=1, agent={"shared_steps": 1})
    assert len(run.summary.leave_site_out.sites) == 12
    assert "each of 10 folds of sites" in left_out_view(run.summary).lead


def test_rows_that_all_sites_are_tested_on_are_no_sites_own():
    run = fit(table(), rounds=1, data={"test": table().drop(columns="site")})
    assert [site.rows for site in run.summary.leave_site_out.sites.values()] == [100] * 4


def test_a_stop_among_the_folds_keeps_the_models_and_the_scores_so_far(
    tmp_path, monkeypatch, models
):
    monkeypatch.setattr(RecordedRounds, "_wants_pause", lambda self: bool(models))
    fit(table(), out=tmp_path, rounds=1)
    run = elmix.load(tmp_path)
    assert len(run.sites) == 4 and len(run.summary.leave_site_out.sites) == 1
    assert "A stop was asked for" in run.summary.warnings[0]


def test_no_sums_are_made_that_every_seed_would_repeat(monkeypatch):
    def refuse(self, reason, remedy):
        raise Unprotected(reason, remedy)

    monkeypatch.setattr(Sums, "cannot_hide", refuse)
    files = {name: own.drop(columns="site") for name, own in table(rows=40).groupby("site")}
    summary = fit(files, None).summary
    assert summary.leave_site_out is None and summary.test is not None
    assert "each step takes all the others' rows" in summary.warnings[0]


@pytest.mark.parametrize(
    ("counts", "tested", "kept"),
    [
        ([20, 20, 5], Rarity(), 3),
        ([20, 20, 4], Rarity(), 1),
        ([20, 20, 0], Rarity(), 1),
        ([20, 20, 5], Rarity(auc=True), 1),
        ([20, 2, 2], Rarity(), 0),
        ([20, 20, 5], Rarity(errors=True), 0),
    ],
)
def test_a_site_withholds_what_would_count_a_rare_class(counts, tested, kept):
    y = torch.repeat_interleave(torch.tensor(counts))
    rows = TensorRows(torch.zeros(len(y), 1), y)
    site = Site("p", rows.take(torch.arange(10)), rows.take(torch.arange(10, len(y))))
    keys = [("Brier score", ""), ("AUC", ""), ("observed/expected", "a")]
    result = LeftOutSite(len(y), 0.1, 0.2, [LeftOutScore(*key, 1, 0, 2) for key in keys])
    sent = told(result, site, Task("classification", (1,), 3), tested)
    assert sent.scores == result.scores[:kept] and sent.withholds == (kept < 3)
    assert (sent.error, sent.naive) == ((0.1, 0.2) if kept else (None, None))


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (table().drop(columns="site"), {"site": None}, "at least two sites"),
        (table(["p"]), {}, "at least two sites"),
        (table(), {"principal": "local"}, "no common model"),
        (table(), {"privacy": {"sums": "plain", "principal_sees": "models"}}, "no common model"),
        (table(), {"data": {"heldout": table()}}, "Leave out data.heldout"),
    ],
)
def test_it_refuses_before_training_where_it_would_mean_nothing(
    rows, settings, message, monkeypatch
):
    monkeypatch.setattr(SharedSteps, "round", None)
    with pytest.raises(elmix.InputError, match=f"leave_site_out: .*{message}"):
        fit(rows, **settings)
