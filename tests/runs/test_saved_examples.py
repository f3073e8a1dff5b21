"""Runs saved in format 1 must always open. Never write them again: add a folder for a new format.

In "regression", y = 100 + (10 + height / 10) u, plus 20 for red, and the sites north, 007 and a/b
have the heights 0, 100 and 200. In "classes", y is "high" where u > 0.
"""

import shutil
from pathlib import Path

import pytest

import elmix
from elmix.runs.report.page import write_report

SAVED = Path(__file__).parent / "format_1"
ROWS = {"site": ["north", "007", "a/b"], "day": "2023-06-01", "u": [1, -1, 1], "colour": "red"}


def test_a_saved_regression_predicts_what_it_did():
    run = elmix.load(SAVED / "regression")
    assert run.predict(ROWS).prediction.tolist() == pytest.approx([129.815, 99.998, 149.976], 1e-5)
    new_site = run.predict(ROWS, side={"height": 50})
    assert new_site.prediction.tolist() == pytest.approx([135, 105, 135], abs=0.5)


def test_a_saved_classifier_predicts_what_it_did():
    predicted = elmix.load(SAVED / "classes").predict(ROWS)
    assert predicted.prediction.tolist() == ["high", "low", "high"]
    assert predicted.probability_high.tolist() == pytest.approx([0.99857, 0.0848, 0.99857], 1e-4)


def test_a_saved_run_gives_a_report_with_or_without_its_summary(tmp_path):
    run_dir = shutil.copytree(SAVED / "regression", tmp_path / "run")
    assert "is 0.07821 on average" in write_report(run_dir).read_text(encoding="utf-8")
    (run_dir / "summary.json").unlink()
    assert "so far 3 sites trained for 4 rounds" in write_report(run_dir).read_text(
        encoding="utf-8"
    )
