"""A fit with settings of format 5, under which the principal sees only scores.

Its encoding, of format 4, has a category that only site "a" has, and words for yes and no.
"""

import json
import shutil
from pathlib import Path

import pytest
from support.commands import train

import elmix

SAVED = Path(__file__).parent / "format_5"
ROWS = {
    "site": ["a", "b", "c", "new"],
    "dose": [2] * 4,
    "smokes": ["1", "0", "Yes", "1"],
    "ward": ["annexe", "east", "west", "east"],
}


def test_it_predicts_what_it_did():
    predicted = elmix.load(SAVED / "run").predict(ROWS).prediction.tolist()
    assert predicted == pytest.approx([7.047626, 1.942759, 4.097816, 4.204977], 1e-5)


def test_it_resumes_to_what_it_did(tmp_path, no_report):
    run_dir = shutil.copytree(SAVED / "run", tmp_path / "run")
    outcome = train(f"run_dir={run_dir}", "resume=true", "rounds=3", f"data.path={SAVED}/rows.csv")
    assert "resuming after round 2" in outcome.err
    assert json.loads((run_dir / "summary.json").read_text())["test"] == pytest.approx(
        0.08902, 1e-3
    )
