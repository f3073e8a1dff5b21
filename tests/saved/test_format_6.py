"""A fit with settings of format 6 and version 2 of the model. It was refitted on its test rows.

Sites "b" and "c" fall back on their own models. The last two rows are later than all that trained.
"""

import json
import shutil
from pathlib import Path

import pytest
from support.commands import train

import elmix

SAVED = Path(__file__).parent / "format_6"
PREDICTED = [21.048601, 2.532181, 7.328608, 21.513417, 4.63383]
ROWS = {
    "site": ["a", "b", "new", "a", "c"],
    "day": ["2024-02-01"] * 3 + ["2024-03-20"] * 2,
    "dose": [1.0] * 5,
    "age": [-0.5] * 5,
}


def test_it_predicts_what_it_did():
    predicted = elmix.load(SAVED / "run").predict(ROWS).prediction.tolist()
    assert predicted == pytest.approx(PREDICTED, 1e-5)


def test_it_resumes_to_what_it_did(tmp_path, no_report):
    run_dir = shutil.copytree(SAVED / "run", tmp_path / "run")
    outcome = train(f"run_dir={run_dir}", "resume=true", f"data.path={SAVED}/rows.csv")
    assert "resuming after round 2" in outcome.err
    now, before = (json.loads((r / "summary.json").read_text()) for r in (run_dir, SAVED / "run"))
    assert now["refitted"] and now["test"] == pytest.approx(before["test"], 1e-3)
    predicted = elmix.load(run_dir).predict(ROWS).prediction.tolist()
    assert predicted == pytest.approx(PREDICTED, 1e-2)
