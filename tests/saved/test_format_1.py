"""Runs saved in format 1 must always open. Never write them again: add a folder for a new format.

In "regression", y = 100 + (10 + height / 10) u, plus 20 for red, and the sites north, 007 and a/b
have the heights 0, 100 and 200. In "classes", y is "high" where u > 0.

The rest was written by commit 830119f, which also gave the numbers expected here. "heldout_adam"
trained on rows.csv, "two_ranks" on synthetic data, and "mixer" holds what three ranks saved after
35 steps of `mixer_step`.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support.commands import train
from support.parts import draw
from support.ranks import join, run_ranks

import elmix
from elmix.report.page import write_report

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


def resumed(name, tmp_path, *settings):
    """Each round's line of the metrics, by round."""
    run_dir = shutil.copytree(SAVED / name, tmp_path / name)
    outcome = train(f"run_dir={run_dir}", "resume=true", *settings)
    assert "resuming after round" in outcome.err
    lines = map(json.loads, (run_dir / "metrics.jsonl").read_text().splitlines())
    return {line["round"]: line for line in lines}


def test_a_saved_heldout_run_predicts_and_resumes_with_its_adam_state(tmp_path):
    rows = {"site": ["north", "west"], "u": 1, "colour": "red"}
    predicted = elmix.load(SAVED / "heldout_adam").predict(rows).prediction.tolist()
    assert predicted == pytest.approx([14.693499, 6.772232], 1e-5)
    rounds = resumed("heldout_adam", tmp_path, "rounds=14", f"data.path={SAVED / 'rows.csv'}")
    assert list(rounds) == list(range(1, 15))
    expected = {"east": 0.01552437, "north": 0.01808618, "south": 0.01770033, "west": 0.00786946}
    assert rounds[13]["train_loss"] == pytest.approx(expected, 1e-4)
    assert rounds[14]["train_loss"]["west"] == pytest.approx(0.01725, 0.05)  # by today's rule


def test_a_run_saved_by_two_ranks_predicts_and_resumes(tmp_path):
    predicted = elmix.load(SAVED / "two_ranks").predict(torch.eye(3), site="3").prediction
    assert predicted.tolist() == pytest.approx([0.635868, -0.217497, -0.291888], 1e-5)
    rounds = resumed("two_ranks", tmp_path, "rounds=6", "launch.nproc=1")
    expected = [0.0789722, 0.0723104, 0.0844043, 0.0957711]
    assert list(rounds[6]["train_loss"].values()) == pytest.approx(expected, 1e-4)


def test_generated_rows_resume_on_a_processor_that_draws_other_last_bits(tmp_path):
    run_dir = shutil.copytree(SAVED / "two_ranks", tmp_path / "run")
    keys = f"run_dir={run_dir}", "resume=true", "rounds=6", "launch.nproc=1"
    without_simd = os.environ | {"ATEN_CPU_CAPABILITY": "default"}
    command = [sys.executable, "-m", "elmix.train", *keys]
    done = subprocess.run(command, env=without_simd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "resuming after round 4" in done.stderr


def test_a_saved_mixer_goes_on_counting_and_distrusting():
    run_ranks(3, __file__)


def mixer_step(model, mixer, rank):
    x, y = draw(20, rank)
    model.zero_grad()
    torch.nn.functional.mse_loss(model(x), -y if rank == 2 else y).backward()
    for parameter in model.parameters():
        parameter.data -= 0.1 * parameter.grad
    return mixer.step()


def continue_the_saved_mixer(rank):
    saved = torch.load(SAVED / "mixer" / f"mixer-rank-{rank}.pt", weights_only=True)
    model = torch.nn.Linear(3, 1)
    mixer = elmix.Mixer(model, "heldout", heldout=draw(30, 0), every=3)
    model.load_state_dict(saved["model"])
    mixer.load_state_dict(saved["mixer"])
    assert mixer_step(model, mixer, rank)
    if rank == 0:  # a principal that began afresh could not be below 0.5 after one round
        assert mixer.trust.tolist() == pytest.approx([1, 1, 1.96e-4], abs=1e-4)
        assert model(torch.eye(3)).flatten().tolist() == pytest.approx([1, 0.55, -0.42], abs=0.03)


if __name__ == "__main__":
    continue_the_saved_mixer(join().rank)
