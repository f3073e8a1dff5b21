"""Settings of format 7: a fit of a time to an event, and a run with overlap.

"mixer.pt" is a state of format 3, saved after three steps with a mix in flight.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from support.commands import train

import elmix
from elmix.mixing.late import DAMPING

SAVED = Path(__file__).parent / "format_7"
ROWS = {"site": ["a", "b", "new"], "dose": [1.0] * 3, "ward": ["east"] * 3}
PREDICTED = {
    "risk": [1.631391, 2.009511, 1.822259],
    "median": [142.13913, 125.30424, 123.5499],
    "survival_100": [0.61779, 0.572482, 0.569122],
}


def assert_predicts_what_it_did(run_dir, tolerance):
    predicted = elmix.load(run_dir).predict(ROWS, at=[100]).to_dict("list")
    assert predicted == {name: pytest.approx(each, tolerance) for name, each in PREDICTED.items()}


def resume(name, folder, *settings):
    run_dir = shutil.copytree(SAVED / name, folder / name)
    return run_dir, train(
        f"run_dir={run_dir}", "resume=true", f"data.path={SAVED}/rows.csv", *settings
    )


def test_it_predicts_what_it_did():
    assert_predicts_what_it_did(SAVED / "run", 1e-5)


def test_it_resumes_to_what_it_did(tmp_path, no_report):
    run_dir, outcome = resume("run", tmp_path)
    assert "resuming after round 2" in outcome.err
    assert_predicts_what_it_did(run_dir, 1e-2)


def test_overlap_resumes_to_where_an_unbroken_run_ended(tmp_path, no_report):
    run_dir, outcome = resume("overlap", tmp_path, "rounds=6")
    assert "resuming after round 4" in outcome.err
    test = json.loads((run_dir / "summary.json").read_text())["test"]
    assert test == pytest.approx(24082.06, 1e-5)


def test_the_mix_in_flight_arrives():
    state, model = torch.load(SAVED / "mixer.pt", weights_only=True), torch.nn.Linear(2, 1)
    state["in_flight"]["aggregate"]["bias"] += 1
    before = model.bias.item()
    mixer = elmix.Mixer(model, "fedavg", overlap=True, every=2)
    mixer.load_state_dict(state)
    assert mixer.step()
    assert model.bias.item() == pytest.approx(before + DAMPING, abs=1e-6)
