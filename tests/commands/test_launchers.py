"""Sweeps whose jobs run in other processes, through Hydra's own plugins."""

import pytest
from support.commands import ELMIX, SMALL, refusal, run

pytestmark = pytest.mark.usefixtures("in_empty_folder")

SWEEP = ["-m", *SMALL, "agents=2", "rounds=2", "run_dir=sweep"]
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
SUBMITIT = ["hydra/launcher=submitit_local"]


def test_a_job_that_diverges_elsewhere_sets_the_exit_code(tmp_path):
    rates = ["agent.clip_norm=null", "agent.lr=1e30,0.1"]
    outcome = run([*ELMIX, "train", *SWEEP, *JOBLIB, *rates], tmp_path)
    assert outcome.code == 3, outcome.err
    assert outcome.errors[-1] == "error: 1 of 2 jobs diverged: agent.lr=1e+30"
    assert "Job sweep/0 diverged\nBest job: sweep/1\n" in outcome.out
    assert not list(tmp_path.glob("sweep/.jobs*"))


def test_bad_input_in_a_job_elsewhere_is_one_line_here(tmp_path):
    outcome = run([*ELMIX, "train", *SWEEP, *SUBMITIT, "launch.nproc=3,4"], tmp_path)
    assert outcome.code == 2, outcome.err
    assert outcome.errors == outcome.err.splitlines()[-1:]
    assert "job launch.nproc=3: launch.nproc: there are more ranks" in outcome.errors[0]


@pytest.mark.parametrize("launcher", [JOBLIB, SUBMITIT])
def test_a_launcher_under_torchrun_is_refused(tmp_path, launcher):
    rank = {"RANK": 0, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
    command = [*ELMIX, "train", *SWEEP, *launcher, "seed=0,1"]
    outcome = run(command, tmp_path, MASTER_ADDR="127.0.0.1", MASTER_PORT=0, **rank)
    assert outcome.code == 2
    assert outcome.err.splitlines() == outcome.errors
    assert "cannot run under torchrun" in outcome.err


def test_several_tasks_for_one_job_are_refused():
    assert "launch.nproc" in refusal(*SWEEP, *SUBMITIT, "hydra.launcher.tasks_per_node=2")
