"""`data.weight`, from the table to the scores."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from support.commands import elmix as command

import elmix

pytestmark = pytest.mark.usefixtures("no_report")

SHORT = {"rounds": 2, "agent": {"shared_steps": 40}, "model": {"width": 4}, "measure_alone": False}


def table(count, seed=0, classes=False):
    """The heavy half of the rows rises with x, and the light half falls."""
    random = np.random.default_rng(seed)
    x, is_heavy = random.normal(size=count), random.random(count) < 0.5
    y = np.where(is_heavy, x, -x) + 0.4 * random.normal(size=count)
    site, w = np.resize(["a", "b", "c"], count), np.where(is_heavy, 9, 1)
    return pd.DataFrame({"x": x, "site": site, "w": w, "y": (y > 0) * 1 if classes else y})


def fit(rows, site="site", **settings):
    return elmix.fit(rows, "y", site, out=False, weight="w", **SHORT | settings)


def test_the_command_learns_the_weighted_mean_and_predicts_without_the_column(tmp_path):
    table(600).to_csv(path := tmp_path / "rows.csv", index=False)
    short = "rounds=2", "agent.shared_steps=40", "model.width=4", "device=cpu"
    named = "--target", "y", "--site", "site", "--weight", "w", "--out", tmp_path / "run"
    assert command("fit", path, *named, *short).code == 0
    found = elmix.load(tmp_path / "run").predict({"x": [-1, 1]}, "a").prediction
    assert found.tolist() == pytest.approx([-0.8, 0.8], abs=0.2)
    said = command("evaluate", tmp_path / "run", path)
    assert 'Each row counts by its "w"' in said.out + said.err


@pytest.mark.parametrize("site", ["site", None])
def test_only_ratios_count_and_a_row_of_weight_0_has_no_say(site):
    rows = table(300) if site else table(300).drop(columns="site")
    junk = rows[:30].assign(x=rows.x + 50, y=rows.y - 100, w=0)
    more = pd.concat([rows.assign(w=1024 * rows.w), junk], ignore_index=True)
    first, second = (fit(each, site, agent={"shared_steps": 5}) for each in (rows, more))
    assert first.summary.test == second.summary.test
    assert first.predict(rows, first.sites[0]).equals(second.predict(rows, first.sites[0]))


@pytest.mark.parametrize("classes", [False, True])
def test_the_scores_are_those_of_copied_rows(classes, caplog):
    test = table(300, 1, classes)
    run = fit(table(300, 0, classes), data={"test": test}, leave_site_out=True)
    found = run.evaluate(test)
    copied = run.evaluate(test.loc[test.index.repeat(test.w)].drop(columns="w"))
    assert 'no column "w"' in caplog.text
    assert found.value.tolist() == pytest.approx(copied.value.tolist(), rel=1e-4)
    assert ((found.high - found.low) > (copied.high - copied.low)).all()
    overall, scores = found[found.site == ""].set_index(["score", "of"]).value, run.summary.scores
    for site in run.summary.leave_site_out.sites.values():
        assert site.error < 0.7 * site.naive
    if not classes:
        assert scores.targets[0].rmse == pytest.approx(overall["RMSE", "y"], rel=1e-4)
        assert scores.targets[0].r2 == pytest.approx(overall["R²", "y"], rel=1e-4)
        return
    own, second = scores.classification, scores.classification.classes[1]
    reported = own.accuracy, own.auc, second.recall, second.precision, own.thresholds[5].sensitivity
    keys = ("accuracy", ""), ("AUC", ""), ("recall", "1"), ("precision", "1"), ("recall", "1")
    assert reported == pytest.approx([overall[key] for key in keys], rel=1e-4)
    at = test[test.site == "a"]
    area = metrics.roc_auc_score(at.y, run.predict(at).probability_1, sample_weight=at.w)
    assert run.summary.sites["a"].auc == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("cell", "said"), [(-1, '"-1"'), (None, "no number"), ("lots", "no number"), (np.inf, "no num")]
)
def test_a_bad_weight_is_named_with_its_line(tmp_path, cell, said):
    rows = table(60).astype({"w": object})
    rows.loc[7, "w"] = cell
    rows.to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(elmix.InputError, match=f'data.weight: .*line 9: column "w" has {said}'):
        fit(tmp_path / "rows.csv")


@pytest.mark.parametrize(
    ("change", "settings", "said"),
    [
        (lambda rows: rows.assign(w=rows.site != "b").astype({"w": int}), {}, 'site "b" has the w'),
        (lambda rows: rows.drop(columns="w"), {}, 'data.weight: no column "w"'),
        (lambda rows: rows, {"group": "w"}, "already named in data.group"),
        (lambda rows: rows, {"epsilon": 1, "schema": "any.yaml"}, "data.weight cannot go with"),
    ],
)
def test_other_misuse_is_refused(change, settings, said):
    with pytest.raises(elmix.InputError, match=said):
        fit(change(table(60)), **settings)


@pytest.mark.parametrize("drafted", [["x", "site", "y"], ["x", "site", "w", "y"]])
def test_with_a_schema_the_column_need_not_be_a_field(tmp_path, drafted):
    (rows := table(300))[drafted].to_csv(tmp_path / "rows.csv", index=False)
    draft = command("schema", tmp_path / "rows.csv", "--target", "y", "--site", "site").out
    (tmp_path / "schema.yaml").write_text(draft)
    run = fit(rows, schema=tmp_path / "schema.yaml")
    assert run.predict({"x": [1]}, "a").prediction[0] > 0.5
    assert run.evaluate(rows).attrs["weighted_by"] == "w"
