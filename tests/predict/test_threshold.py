import io

import numpy as np
import pandas as pd
import pytest
from support.commands import elmix as command

import elmix

SHORT = {"rounds": 2, "agent": {"shared_steps": 20}, "model": {"width": 4}, "measure_alone": False}


def table(count, seed):
    random = np.random.default_rng(seed)
    x, site = random.normal(size=count), np.resize(["a", "b", "c"], count)
    is_case = random.random(count) < 1 / (1 + np.exp(3.5 - 0.8 * x.clip(-2, 2)))
    return pd.DataFrame({"x": x, "site": site, "y": np.where(is_case, "yes", "no")})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    out, test = tmp_path_factory.mktemp("threshold") / "run", table(600, 1)
    return elmix.fit(table(900, 0), "y", "site", out=out, data={"test": test}, **SHORT), out, test


def test_the_reports_scores_are_those_of_predicting_at_each_threshold(fitted):
    run, out, test = fitted
    found, is_case = run.summary.scores.classification.thresholds, test.y == "yes"
    assert len(found) == 11 and found[0].sensitivity > found[2].sensitivity
    for each in found:
        called = run.predict(test, threshold=each.threshold).prediction == "yes"
        assert each.sensitivity == pytest.approx(called[is_case].mean())
        assert each.specificity == pytest.approx(1 - called[~is_case].mean())
        assert each.precision == (pytest.approx(is_case[called].mean()) if called.any() else None)
    assert "specificity" in (out / "report.html").read_text("utf-8")
    assert any('--threshold` sets the one for "yes"' in text for text in run.summary.warnings)


def test_the_command_changes_only_the_prediction(fitted, tmp_path):
    run, out, test = fitted
    test.to_csv(tmp_path / "rows.csv", index=False)
    said = command("predict", out, tmp_path / "rows.csv", "--threshold", "0.05")
    found = pd.read_csv(io.StringIO(said.out))
    assert found.probability_yes.tolist() == pytest.approx(run.predict(test).probability_yes)
    assert (found.prediction == "yes").equals(found.probability_yes >= 0.05)
    assert found.prediction.nunique() == 2


@pytest.mark.parametrize("threshold", [0, 1, 20, float("nan"), "0.2", True])
def test_what_is_no_probability_is_refused(fitted, threshold):
    with pytest.raises(elmix.InputError, match="threshold: give a number between 0 and 1"):
        fitted[0].predict(fitted[2], threshold=threshold)


@pytest.mark.parametrize("y", [np.arange(90) / 7, np.repeat(["p", "q", "r"], 30)])
def test_it_needs_two_classes(y):
    run = elmix.fit(rows := table(90, 0).assign(y=y), "y", "site", out=False, **SHORT)
    with pytest.raises(elmix.InputError, match="chooses between two classes"):
        run.predict(rows, threshold=0.2)
