"""A run with settings of format 3, whose encoding, of format 2, has hashes and a code, -200.

"mixer.pt" is a state of format 2, which the same release saved after three steps.
"""

import shutil
from pathlib import Path

import pytest
import torch
from support.commands import train

import elmix

SAVED = Path(__file__).parent / "format_3"


def test_it_predicts_what_it_did():
    wards = ["ward a", "general", "ward b", "new"]
    rows = {"site": list("aabb"), "u": [3, -200, 3, 3], "ward": wards}
    predicted = elmix.load(SAVED / "run").predict(rows).prediction.tolist()
    assert predicted == pytest.approx([10.989896, 12.466752, 10.040375, 9.142369], 1e-5)


def test_it_resumes(tmp_path):
    run_dir = shutil.copytree(SAVED / "run", tmp_path / "run")
    outcome = train(f"run_dir={run_dir}", "resume=true", "rounds=5", f"data.path={SAVED}/rows.csv")
    assert "resuming after round 4" in outcome.err


def test_a_saved_mixer_goes_on_counting():
    mixer = elmix.Mixer(torch.nn.Linear(2, 1), "fedavg", every=2)
    mixer.load_state_dict(torch.load(SAVED / "mixer.pt", weights_only=True))
    assert [mixer.step(), mixer.step()] == [True, False]
