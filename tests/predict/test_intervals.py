import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.commands import ELMIX, run
from support.commands import elmix as command

import elmix
from elmix.distributed.group import Group
from elmix.evaluation.intervals import Errors, calibrate, fit_spreads
from elmix.federation.sums import Sums
from elmix.training.loop import Training

pytestmark = pytest.mark.usefixtures("no_report")

SHORT = {"rounds": 2, "agent": {"shared_steps": 40}, "model": {"width": 4}, "measure_alone": False}


def table(count, seed):
    """The noise grows with u, which says nothing of the mean, and is thrice as large at "c"."""
    random = np.random.default_rng(seed)
    (x, u, noise), site = random.normal(size=(3, count)), np.resize(["a", "b", "c"], count)
    y = 500 + 100 * x + 10 * noise * np.exp(u / 2) * np.where(site == "c", 3, 1)
    return pd.DataFrame({"x": x, "u": u, "site": site, "y": y})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    out = tmp_path_factory.mktemp("intervals") / "run"
    return elmix.fit(table(2400, 0), "y", "site", out=out, **SHORT), out


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_they_cover_fresh_rows_at_each_site_and_where_the_noise_is_high_or_low(fitted, coverage):
    fresh = table(9000, 1)
    found = fitted[0].predict(fresh, interval=coverage)
    is_covered = fresh.y.between(found.lower, found.upper)
    assert is_covered.mean() == pytest.approx(coverage, abs=0.03)
    for by in (fresh.site, fresh.u > 0):
        assert np.allclose(is_covered.groupby(by).mean(), coverage, atol=0.06)


def test_one_file_gives_the_same_and_the_prediction_stays(fitted, tmp_path):
    (rows := table(9, 1)).to_csv(tmp_path / "rows.csv", index=False)
    file = fitted[1] / "models" / "c.safetensors"
    said = command("predict", file, tmp_path / "rows.csv", "--site", "c", "--interval", "0.9")
    found = pd.read_csv(io.StringIO(said.out))
    assert list(found) == ["prediction", "lower", "upper"]
    pd.testing.assert_frame_equal(found, fitted[0].predict(rows, "c", interval=0.9))
    assert found.prediction.tolist() == pytest.approx(fitted[0].predict(rows, "c").prediction)


def test_a_new_site_gets_none(fitted, caplog):
    rows = table(3, 1).assign(site=["a", "new", None])
    assert fitted[0].predict(rows, interval=0.9).lower.isna().tolist() == [False, True, True]
    assert "1 row has no interval" in caplog.text
    assert list(fitted[0].predict(rows[:0], interval=0.9)) == ["prediction", "lower", "upper"]
    with pytest.raises(elmix.InputError, match="a site that never trained"):
        fitted[0].predict(rows, side={}, interval=0.9)


def test_what_cannot_be_given_is_refused(fitted):
    for coverage, said in ((90, "between 0 and 1"), (0.9999, "coverage up to 0.995")):
        with pytest.raises(elmix.InputError, match=said):
            fitted[0].predict(table(3, 1), interval=coverage)
    older = elmix.load(Path(__file__).parents[1] / "saved" / "format_6" / "run")
    with pytest.raises(elmix.InputError, match="no record of its errors"):
        older.predict({"day": "2024-02-01", "dose": 1, "age": 0}, "a", interval=0.9)


def test_each_of_several_targets_has_its_own():
    rows = table(300, 0).assign(z=lambda f: f.y / 100)
    found = elmix.fit(rows, ["y", "z"], "site", out=False, **SHORT).predict(rows, interval=0.8)
    ratio = (found.upper_y - found.lower_y).mean() / (found.upper_z - found.lower_z).mean()
    assert ratio == pytest.approx(100, rel=0.2)


def test_the_errors_are_taken_before_the_refit(monkeypatch):
    def spoil(algorithm):
        for agent in algorithm.agents.members:
            agent.model.slopes.data += 10

    def kept():
        run = elmix.fit(table(300, 0), "y", "site", out=False, **SHORT)
        return run._models["a"].header.intervals

    before = kept()
    monkeypatch.setattr("elmix.training.final_models.refit", spoil)
    assert before and kept() == before


def errors(rows, scale, seed, later=1):
    is_test = np.arange(rows) % 5 == 4
    sizes = scale * np.abs(np.random.default_rng(seed).normal(size=rows)) * later**is_test
    return Errors(np.zeros((rows, 1)), np.zeros(rows), sizes**0.5, is_test)


def reaches(sites):
    spreads = fit_spreads(sites, [0], Sums(Group()))
    return [each.reach(np.zeros((1, 1)), np.zeros(1), 0.9).item() for each in spreads]


def test_a_small_site_leans_on_the_others_and_a_tiny_one_wholly():
    others = [errors(400, scale, seed) for seed, scale in enumerate([0.8, 1, 1.25] * 3)]
    *_, large, small, tiny, other = reaches([*others, *(errors(n, 0.5, n) for n in (800, 8, 1, 2))])
    assert large == pytest.approx(0.5 * 1.645, rel=0.1)
    assert 1.1 * large < small < tiny == other


def test_larger_errors_on_the_test_rows_widen_them():
    (reach,) = reaches([errors(2000, 1, 0, later=2)])
    assert reach == pytest.approx(2 * 1.645, rel=0.1)


def test_nothing_is_added_up_while_a_site_is_absent(monkeypatch):
    finish, sent = Training.finish, []

    def without_a_site(training):
        summary = finish(training)
        monkeypatch.setattr(training.group, "absent", frozenset({2}))
        monkeypatch.setattr(training.sums, "total", lambda *what: sent.append(what))
        training.intervals = calibrate(training.federation, training.agents.members, training.sums)
        return summary

    monkeypatch.setattr(Training, "finish", without_a_site)
    run = elmix.fit(rows := table(300, 0), "y", "site", out=False, **SHORT)
    assert not sent and run.predict(rows, interval=0.9).lower.notna().all()


def test_masked_ranks_with_weights_give_what_one_process_does(tmp_path):
    rows = table(900, 0).assign(w=lambda f: np.where(f.site == "a", 4, 1) + f.index % 2)
    (tmp_path / "data").mkdir()
    for name, own in rows.groupby("site"):
        own.drop(columns="site").to_csv(tmp_path / "data" / f"{name}.csv", index=False)
    short = "rounds=2", "agent.shared_steps=5", "model.width=4", "measure_alone=false", "device=cpu"
    named = "fit", tmp_path / "data", "--target", "y", "--weight", "w", *short, "--out"
    assert command(*named, tmp_path / "one").code == 0
    ranks = "launch.nproc=4", "dedicated_principal=true"
    outcome = run([*ELMIX, *map(str, named), "many", *ranks], tmp_path)
    assert outcome.code == 0, outcome.err
    one, many = (elmix.load(tmp_path / name) for name in ("one", "many"))
    found = (each.predict(rows[:20], "c", interval=0.9) for each in (one, many))
    pd.testing.assert_frame_equal(*found, rtol=1e-3)
    assert many.summary.scores.targets[0].rmse == pytest.approx(
        one.summary.scores.targets[0].rmse, rel=1e-3
    )
    lines = (tmp_path / "many" / "ranks" / "1" / "sent.jsonl").read_text().splitlines()
    masked = {line["what"] for line in map(json.loads, lines) if line.get("masked")}
    assert masked >= {"sum of row weights", "sum of error histogram"}
