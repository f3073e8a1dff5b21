"""`elmix fit --event`, from a table to predictions."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support.commands import TORCHRUN, free_port, run
from support.commands import elmix as command
from support.survival import followed, true_survival

import elmix

ROWS, FRESH = followed(1600), followed(2000, seed=1)
QUICK = {"rounds": 2, "agent": {"shared_steps": 4}, "measure_alone": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survival")
    elmix.fit(ROWS, "days", "site", out=folder, event="died")
    return folder


def test_the_curves_are_near_the_true_ones_with_each_sites_own_baseline(folder):
    found = elmix.load(folder).predict(FRESH[["site", "x", "arm", "noise"]], at=[60, 700.5])
    assert list(found) == ["risk", "median", "survival_60", "survival_700.5"]
    for time in (60, 700.5):
        misses = found[f"survival_{time}"] - true_survival(FRESH, time)
        assert misses.abs().mean() < 0.05
        assert misses.groupby(FRESH.site).mean().abs().max() < 0.045
    assert np.corrcoef(np.log(found.risk), FRESH.x - (FRESH.arm == "new"))[0, 1] > 0.93
    is_finite = np.isfinite(found["median"])
    assert 0.5 < is_finite.mean() < 1
    assert (true_survival(FRESH, found["median"])[is_finite] - 0.5).abs().mean() < 0.06


def test_the_summary_and_the_report_have_the_scores_and_the_curves(folder):
    summary = elmix.load(folder).summary
    found = summary.scores.survival
    assert 0.7 < found.concordance < 0.85 and found.brier < 0.9 * found.naive_brier
    assert summary.verdict.score == "Brier score" and summary.verdict.test < summary.verdict.naive
    assert all(site.test < site.naive and site.auc > 0.6 for site in summary.sites.values())
    assert sum(group.rows for group in found.groups) == summary.scores.rows == 320
    low, _, high = found.groups
    assert low.observed[10] > high.observed[10] + 0.3
    for group in found.groups:
        assert group.predicted == pytest.approx(group.observed, abs=0.15)
    page = (folder / "report.html").read_text("utf-8")
    for text in ("Predicted against Kaplan–Meier", "high risk", f"{found.concordance:.3f}"):
        assert text in page


def test_the_commands_predict_and_evaluate(folder, tmp_path):
    FRESH.to_csv(tmp_path / "rows.csv", index=False)
    done = command("predict", folder, tmp_path / "rows.csv", "--at", 365, 5000)
    copy = pickle.loads(pickle.dumps(elmix.load(folder)))
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(done.out)), copy.predict(FRESH, at=(365, 5000)), rtol=1e-4
    )
    assert "the survival to 5000 takes the hazard to stay" in done.err
    assert "concordance" in command("evaluate", folder, tmp_path / "rows.csv").out
    scores = copy.evaluate(FRESH.assign(died=FRESH.died.where(FRESH.index > 9)))
    scores = scores[scores.site == ""].set_index("score")
    assert scores.rows.eq(1990).all() and scores.value["concordance"] > 0.72
    assert scores.value["observed/expected"] == pytest.approx(1, abs=0.12)


def test_what_does_not_suit_the_run_is_refused(folder):
    trained = elmix.load(folder)
    for options, error in [
        ({"at": [-1]}, "at: give times from 0"),
        ({"at": "365"}, "at: give times from 0"),
        ({"interval": 0.9}, "use --at"),
        ({"threshold": 0.2}, "no probabilities"),
    ]:
        with pytest.raises(elmix.InputError, match=error):
            trained.predict(FRESH, **options)
    with pytest.raises(elmix.InputError, match="In this run 0 is censored, and 1 is an event"):
        trained.evaluate(FRESH.assign(died=FRESH.died + 1))
    with pytest.raises(elmix.InputError, match='init_from have the event "died"'):
        elmix.fit(FRESH, "days", "site", out=False, init_from=folder)
    with pytest.raises(elmix.InputError, match="this run had no --event"):
        elmix.fit(ROWS[:80], "x", "site", out=False, **QUICK).predict(FRESH, at=1)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"epsilon": 1}, "privacy.epsilon cannot go with data.event, because"),
        ({"agent": {"metric": "auc"}}, "agent.metric cannot go"),
        ({"privacy": {"sums": "plain", "principal_sees": "models"}}, "where it sees the models"),
    ],
)
def test_settings_that_cannot_allow_for_censoring_are_refused(settings, error):
    with pytest.raises(elmix.InputError, match=error):
        elmix.fit(ROWS, "days", "site", out=False, event="died", **settings)


def test_a_later_run_keeps_the_timeline_and_the_knowledge(folder):
    later = elmix.fit(
        FRESH[:200], "days", "site", out=False, event="died", init_from=folder, **QUICK
    )
    earlier = elmix.load(folder)
    assert later.summary.scores.survival.times == earlier.summary.scores.survival.times
    assert later.predict(FRESH).risk.corr(earlier.predict(FRESH).risk, "spearman") > 0.98


def test_with_weights_groups_a_time_and_each_site_left_out():
    rows = ROWS.assign(weight=1 + ROWS.index % 3, patient=ROWS.index // 8, week=ROWS.index // 16)
    flags = {"weight": "weight", "group": "patient", "time": "week", "leave_site_out": True}
    summary = elmix.fit(rows, "days", "site", out=False, event="died", **flags, **QUICK).summary
    assert summary.scores.survival.concordance > 0.7
    for site in summary.leave_site_out.sites.values():
        assert site.error != site.naive and site.scores[0].score == "concordance"
        assert site.scores[0].value > 0.65


def test_masked_ranks_find_what_one_process_does_and_send_only_totals(tmp_path):
    """One site has no event, and so nothing but R's 1."""
    (tmp_path / "sites").mkdir()
    for site, rows in ROWS.assign(died=1 + ROWS.died * (ROWS.site != "c")).groupby("site"):
        rows.drop(columns="site").to_csv(tmp_path / "sites" / f"{site}.csv", index=False)
    line = ["fit", tmp_path / "sites", "--target", "days", "device=cpu"]
    line += ["rounds=2", "agent.shared_steps=4", "measure_alone=false"]
    assert command(*line, "--event", "died", "--out", tmp_path / "one").code == 0
    launch = [*TORCHRUN, f"--master-port={free_port()}", "--nproc-per-node=4", "-m", "elmix"]
    done = run([*launch, *map(str, line), "data.event=died", "--out", "ranks"], tmp_path)
    assert done.code == 0, done.err
    one, ranks = (elmix.load(tmp_path / name).summary for name in ("one", "ranks"))
    assert ranks.privacy.masked and "is 1 in every row" in " ".join(ranks.warnings)
    one, ranks = one.scores.survival, ranks.scores.survival
    assert (ranks.times, ranks.events) == (one.times, one.events)
    assert (ranks.brier, ranks.concordance) == pytest.approx((one.brier, one.concordance), abs=2e-3)
    assert ranks.groups[-1].observed == pytest.approx(one.groups[-1].observed, abs=0.03)
    lines = (tmp_path / "ranks" / "ranks" / "1" / "sent.jsonl").read_text().splitlines()
    masked = {line["what"]: line["masked"] for line in map(json.loads, lines) if "masked" in line}
    assert all(masked[f"sum of {n}"] for n in ("times of events", "life tables", "survival scores"))
    assert "SurvivalSums" not in masked
