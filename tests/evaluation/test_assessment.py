"""Scores that are built from the sites' sums, against scikit-learn's from the rows themselves."""

import re
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from support.training import make, run

from elmix.config.components import choose
from elmix.core.serialization import pack, unpack
from elmix.evaluation.assessment import Assessment
from elmix.evaluation.site_result import Rarity
from elmix.families import tally
from elmix.federation.sums import Sums
from elmix.mixing.messages import SiteOutcome
from elmix.report.page import write_report
from elmix.runs.summary import read_summary, write_summary


def table(rows=300):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, 3)), columns=["strong", "weak", "noise"])
    frame["site"] = random.choice(list("abc"), rows, p=[0.6, 0.3, 0.1])
    frame["colour"] = random.choice(["red", "green", "blue"], rows)
    signal = 3 * frame.strong + frame.weak + 4 * (frame.colour == "red")
    return frame.assign(y=signal + 0.5 * random.normal(size=rows))


def finished(path, frame=None, target="y", **settings):
    if frame is not None:
        frame.to_csv(path := path / "rows.csv", index=False)
    data = choose("data", "table", path=str(path), site="site", target=target)
    training = make(data=data, principal="fedavg", model="linear", **settings)
    run(training)
    return training, training.finish()


@torch.no_grad()
def by_site(training):
    """Each site's outputs, test targets and training targets."""
    return [
        (training.models()[site.name](site.test.x), site.test.y, site.train.y)
        for site in training.federation.sites
    ]


@pytest.mark.parametrize(("scale", "centre"), [(1, 0), (1e9, 1e13), (1e-7, 0)])
def test_numbers_are_scored_in_the_targets_units(tmp_path, scale, centre):
    frame = table().assign(y=lambda f: f.y * scale + centre, z=lambda f: f.weak + f.noise)
    training, summary = finished(tmp_path, frame, ["y", "z"])
    assert summary.target == [each.name for each in summary.scores.targets] == ["y", "z"]
    parts = [(out, y, known.mean(0).expand_as(y)) for out, y, known in by_site(training)]
    encoding = training.federation.encoding["target"]
    predicted, actual, naive = (
        torch.cat(part).double().numpy() * encoding["scales"] + encoding["centres"]
        for part in zip(*parts, strict=True)
    )
    for n, found in enumerate(summary.scores.targets):
        expected = [
            score(actual[:, n], guess[:, n])
            for score in (metrics.root_mean_squared_error, metrics.r2_score)
            for guess in (predicted, naive)
        ]
        scores = [found.rmse, found.naive_rmse, found.r2, found.naive_r2]
        assert scores == pytest.approx(expected, rel=1e-4, abs=0)
        bins = pd.DataFrame(found.bins)
        assert bins.predicted.is_monotonic_increasing
        assert (bins.rows.sum(), bins.rows.min() >= 5) == (len(actual), True)
        squares = bins.deviation**2 + (bins.actual - bins.predicted) ** 2
        wanted = [actual[:, n].mean(), found.rmse**2]
        means = [np.average(part, weights=bins.rows) for part in (bins.actual, squares)]
        assert means == pytest.approx(wanted, rel=1e-4, abs=0)


@pytest.mark.parametrize("names", [["no", "yes"], ["a low", "b middle", "c high"]])
def test_classes_are_scored_as_scikit_learn_does(tmp_path, names):
    frame = table(600).assign(y=lambda f: pd.qcut(f.y, len(names), names))
    training, summary = finished(tmp_path, frame)
    parts, found = by_site(training), summary.scores.classification
    actual = torch.cat([y for _, y, _ in parts])
    predicted = torch.cat([out.argmax(1) for out, *_ in parts])
    naive = torch.cat([known.mode().values.expand_as(y) for _, y, known in parts])
    assert found.confusion == metrics.confusion_matrix(actual, predicted).tolist()
    accuracies = [metrics.accuracy_score(actual, guess) for guess in (predicted, naive)]
    assert [found.accuracy, found.naive_accuracy] == pytest.approx(accuracies)
    classes = pd.DataFrame(found.classes)
    assert list(classes.name) == names
    for own, score, guess in [
        (classes.recall, metrics.recall_score, predicted),
        (classes.naive_recall, metrics.recall_score, naive),
        (classes.precision, metrics.precision_score, predicted),
    ]:
        assert list(own) == pytest.approx(score(actual, guess, average=None))
    areas = [
        metrics.roc_auc_score(np.eye(len(names))[y], out.double().softmax(1)) for out, y, _ in parts
    ]
    assert [site.auc for site in summary.sites.values()] == pytest.approx(areas)
    weights = [len(y) * np.eye(len(names))[y].var(0).mean() for _, y, _ in parts]
    assert found.auc == pytest.approx(np.average(areas, weights=weights))
    chances = torch.cat([out.softmax(1) for out, *_ in parts])
    pairs = (chances[:, 1], actual) if len(names) == 2 else (chances.amax(1), actual == predicted)
    bins = pd.DataFrame(found.calibration)
    means = np.average(bins[["predicted", "actual"]], 0, bins.rows)
    assert means == pytest.approx([part.double().mean().item() for part in pairs])
    assert not summary.warnings
    write_summary(tmp_path, summary)
    assert read_summary(tmp_path) == summary
    cells = re.findall(r'--share: [\d.]+">(\d+)<', write_report(tmp_path).read_text("utf-8"))
    assert list(map(int, cells)) == np.ravel(found.confusion).tolist()


def test_columns_are_ranked_by_what_shuffling_them_costs(tmp_path):
    _, summary = finished(tmp_path, table(1500), rounds=8)
    columns = summary.importance.columns
    assert [each.name for each in columns] == ["strong", "colour", "weak", "noise"]
    # Shuffling a term of a linear model adds twice its variance to the squared error.
    variances = np.array([9, 16 * 2 / 9, 1, 0])
    expected = 2 * variances / (variances.sum() + 0.25)
    assert [each.rise for each in columns] == pytest.approx(expected, rel=0.2, abs=0.005)


def test_the_column_that_matters_is_found_among_too_many_to_shuffle(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 50))).add_prefix("x")
    _, summary = finished(tmp_path, frame.assign(y=frame.x47, site=["a", "b"] * 200))
    assert (summary.importance.columns[0].name, summary.importance.other_columns) == ("x47", 20)


def test_a_model_that_refuses_shuffled_rows_still_ends_its_run(caplog):
    training = make(agent={"vectorize": False})
    run(training)
    for site in training.federation.sites:
        known = torch.cat([site.train.x, site.test.x, training.federation.heldout.rows.x])

        def check(model, inputs, known=known):
            if not (inputs[0][:, None] == known).all(2).any(1).all():
                raise ValueError("no such row")

        training.models()[site.name].register_forward_pre_hook(check)
    summary = training.finish()
    assert (summary.importance, summary.scores.rows > 0) == (None, True)
    assert caplog.text.count("no such row") == 1


def test_a_model_that_predicts_one_class_is_called_out(tmp_path):
    frame = table().assign(y=["no"] * 270 + ["yes"] * 30)
    _, summary = finished(tmp_path, frame, rounds=6)
    assert summary.warnings[0].startswith('The models predict one class, "no", for every test row')
    found = summary.scores.classification
    assert found.accuracy == found.naive_accuracy
    assert [each.recall for each in found.classes] == [1, 0]


def test_what_reading_found_reaches_the_report_without_the_cell(tmp_path):
    frame = table().astype({"weak": object})
    frame.loc[7, "weak"] = "Secret"
    training, summary = finished(tmp_path, frame)
    assert "Secret" in "".join(training.federation.notes)
    write_summary(tmp_path, summary)
    (warning,) = summary.warnings
    assert 'line 9: column "weak" holds numbers' in warning
    page = write_report(tmp_path).read_text("utf-8")
    assert "Secret" not in page + (tmp_path / "summary.json").read_text()
    for text in ("Predicting", "holds numbers", "features: 4 columns", "Predicted against actual"):
        assert text in page


@pytest.mark.parametrize("classes", [False, True])
def test_a_site_with_two_test_rows_sends_no_sums(tmp_path, classes):
    frame = table(100).assign(y=lambda f: f.y > 1 if classes else f.y)
    frame["site"] = ["large"] * 90 + ["small"] * 10
    for name, rows in frame.groupby("site"):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    training, summary = finished(tmp_path)
    assert [site.test_rows for site in summary.sites.values()] == [18, 2]
    assert (summary.scores.rows, summary.scores.sites_left_out) == (18, 1)
    assessment = Assessment(training.federation, training.agents.members, 1, training.sums)
    training.evaluator.evaluate(100, assessment.watch)
    results = assessment.results([SiteOutcome(18, 0), SiteOutcome(2, 0)], [Rarity()] * 2)
    large, small = unpack(pack([result.sums for result in results]))
    assert (small, summary.importance.rows, summary.importance.sites) == (None, 18, 1)
    assert (large.groups if classes else large.groups[0])[:, 0].tolist() == [6, 6, 6]
    if classes:
        assert np.sum(summary.scores.classification.confusion) == 18


def test_the_confusion_matrix_and_the_importance_come_from_totals(tmp_path, monkeypatch):
    frame = table().assign(y=lambda f: f.y > 1)
    training, plain = finished(tmp_path, frame, rounds=1)
    monkeypatch.setattr(Sums, "total", lambda self, what, shares: 2 * shares.sum(0))
    doubled = training.finish()
    confusion = np.array(plain.scores.classification.confusion)
    assert doubled.scores.classification.confusion == (2 * confusion).tolist()
    assert (doubled.importance.rows, doubled.importance.sites) == (2 * plain.importance.rows, 6)


@pytest.mark.parametrize("target", ["numbers", "constant", "two classes", "three classes"])
def test_totals_give_the_scores_that_the_sites_sums_do(tmp_path, target):
    frame = table(3000)
    kinds = {"constant": 0 * frame.y + 3, "two classes": frame.y > 1}
    kinds["three classes"] = np.array(list("pqr"))[np.digitize(frame.y, [0, 3])]
    for name, rows in frame.assign(y=kinds.get(target, frame.y), z=frame.weak).groupby("site"):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    columns = "y" if "classes" in target else ["y", "z"]
    training, plain = finished(tmp_path, target=columns)
    training.sums.totals_only = True
    summed = training.finish()
    assert (summed.sites, summed.warnings) == (plain.sites, plain.warnings)
    assert summed.importance == plain.importance
    each = [[*s.scores.targets, s.scores.classification][:2] for s in (plain, summed)]
    for expected, found in zip(*each, strict=True):
        expected, found = asdict(expected), asdict(found)
        charts = [
            pd.DataFrame(d.pop("bins", None) or d.pop("calibration")) for d in (expected, found)
        ]
        for key, value in expected.items():
            assert found[key] == (pytest.approx(value) if isinstance(value, float) else value)
        for key in ("predicted", "actual"):
            assert len({round(chart.rows @ chart[key], 6) for chart in charts}) == 1
        if "rmse" in found:
            chart = charts[1]
            squares = chart.rows @ (chart.deviation**2 + (chart.actual - chart.predicted) ** 2)
            assert squares / chart.rows.sum() == pytest.approx(found["rmse"] ** 2)
        assert charts[1].rows.min() >= 15
        assert len(charts[1]) >= 10 or target == "constant"


def test_no_total_holds_the_targets_of_a_few_rows():
    random, totals = np.random.default_rng(0), {}

    class Watched(Sums):
        def total(self, what, shares):
            return totals.setdefault(what, shares.sum(0))

    parts = [tally.grouped(*random.standard_cauchy((2, rows)), 5) for rows in (5, 12, 80)]
    assert tally.common_groups(parts, Watched(None), 5, 15)[:, 0].sum() == 97
    assert totals["binned predictions"][:, 0].min() >= 15
    totals.clear()
    assert not len(tally.common_groups(parts[1:2], Watched(None), 5, 15))
    assert "binned predictions" not in totals


def test_a_large_site_keeps_a_sample_for_its_chart_but_scores_every_row(tmp_path, monkeypatch):
    (whole,) = finished(tmp_path, table())[1].scores.targets
    monkeypatch.setattr(tally, "KEPT_NUMBERS", 5)
    _, summary = finished(tmp_path, table())
    (sampled,), kept = summary.scores.targets, [min(s.test_rows, 5) for s in summary.sites.values()]
    assert (sampled.rmse, sum(each.rows for each in sampled.bins)) == (whole.rmse, sum(kept))
