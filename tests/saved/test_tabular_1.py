"""What `elmix fit` wrote at commit 8fd232a, which also gave the numbers expected here.

Never write these again. All trained on rows.csv with model.width=4. "halfway" is "numbers", stopped
by a signal after round 4 of 8.
"""

import json
import shutil
from pathlib import Path

import pytest
from support.commands import train

import elmix

SAVED = Path(__file__).parent / "tabular_1"
# One site never trained, and the last row is far beyond all that did.
ROWS = {
    "site": ["east", "north", "west", "new", "south"],
    "u": [-1, 0.3, 1.2, 0.5, 40],
    "v": [1, 3, 0.5, 2, 9],
    "colour": ["red", "blue", "green", "red", "blue"],
}
PRICES = [15.022968, 33.589589, 49.380154, 43.294083, 103.680774]


def test_numbers_are_predicted_as_they_were():
    predicted = elmix.load(SAVED / "numbers").predict(ROWS)
    assert predicted.prediction.tolist() == pytest.approx(PRICES, 1e-5)


def test_classes_are_predicted_as_they_were():
    predicted = elmix.load(SAVED / "classes").predict(ROWS)
    assert predicted.prediction.tolist() == ["low", "middle", "high", "high", "high"]
    middle = [0.03854204, 0.7823771, 0.2594930, 0.07273767, 0.001093911]
    assert predicted.probability_middle.tolist() == pytest.approx(middle, 1e-5)


def results(run_dir):
    """Each site's training loss in each round, then its test error with and without the others."""
    rounds = map(json.loads, (run_dir / "metrics.jsonl").read_text().splitlines())
    sites = json.loads((run_dir / "summary.json").read_text())["sites"].values()
    losses = [loss for round in rounds for loss in round["train_loss"].values()]
    return losses + [site[key] for site in sites for key in ("test", "alone", "finetune_steps")]


def test_a_stopped_run_ends_where_the_whole_one_did(tmp_path):
    run_dir = shutil.copytree(SAVED / "halfway", tmp_path / "run")
    outcome = train(f"run_dir={run_dir}", "resume=true", f"data.path={SAVED}/rows.csv")
    assert "resuming after round 4" in outcome.err
    assert results(run_dir) == pytest.approx(results(SAVED / "numbers"), 1e-4)
    assert elmix.load(run_dir).predict(ROWS).prediction.tolist() == pytest.approx(PRICES, 1e-4)
