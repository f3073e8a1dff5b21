"""A run with settings of format 4, which like its model files state the model's version."""

import shutil
from pathlib import Path

import pytest
import torch
from support.commands import train

import elmix

SAVED = Path(__file__).parent / "format_4" / "run"


def test_it_predicts_what_it_did():
    predicted = elmix.load(SAVED).predict(torch.tensor([[-1.0], [2.0]]), site="1").prediction
    assert predicted.tolist() == pytest.approx([-1.0071274042129517, 0.9212371706962585], 1e-5)


def test_it_resumes(tmp_path, no_report):
    run_dir = shutil.copytree(SAVED, tmp_path / "run")
    assert "resuming after round 2" in train(f"run_dir={run_dir}", "resume=true", "rounds=3").err
