"""The scripts for hardware that tests cannot count on, run against stand-ins for its commands."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.commands import TESTS, run, started

LAUNCH = TESTS.parent / "launch"


@pytest.fixture
def stand_ins(tmp_path):
    def write(**scripts):
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
            (tmp_path / name).chmod(0o755)
        return f"{tmp_path}{os.pathsep}{os.environ['PATH']}"

    return write


def test_shellcheck_finds_nothing():
    shellcheck = shutil.which("shellcheck", path=Path(sys.executable).parent)
    if not (shellcheck := shellcheck or shutil.which("shellcheck")):
        pytest.skip("needs shellcheck, from the lint extra")
    subprocess.run([shellcheck, "-x", *LAUNCH.glob("*.sh")], cwd=LAUNCH.parent, check=True)


def test_multi_gpu_starts_a_rank_for_each_gpu(tmp_path, stand_ins):
    path = stand_ins(python='if [[ $1 == -c ]]; then echo "$GPUS"; else echo "$@"; fi')
    command = [LAUNCH / "multi_gpu.sh", "model=cnn"]
    started_with = run(command, tmp_path, PATH=path, GPUS=4).out.split()
    assert {"train", "device=cuda", "launch.nproc=4", "model=cnn"} <= set(started_with)
    assert "no GPU" in run(command, tmp_path, PATH=path, GPUS=0).errors[0]


@pytest.mark.parametrize(
    ("sent", "preempted_at", "requeues"),
    [
        (signal.SIGUSR1, "None", True),  # the time limit is near
        (signal.SIGTERM, "2030-01-01T00:00:00", True),
        (signal.SIGTERM, "None", False),  # scancel
        (None, "2030-01-01T00:00:00", True),  # with a GraceTime, only the step is signalled
        (None, "None", False),  # the run failed
    ],
)
def test_slurm_waits_for_the_save_and_then_requeues(
    tmp_path, stand_ins, sent, preempted_at, requeues
):
    path = stand_ins(
        scontrol=f"""case "$1 $2" in
            "show hostnames") printf 'first\\nsecond\\n' ;;
            "show job") echo PreemptTime={preempted_at} ;;
            *) echo "$@" ;;
        esac""",
        scancel="touch signalled",
        srun="""echo "$MASTER_ADDR $NODES $RUN_DIR $OMP_NUM_THREADS $*"; touch running
            until [[ -e signalled ]]; do sleep 0.02; done; sleep 0.2; echo saved; exit 143""",
    )
    slurm = {"SLURM_JOB_ID": 7, "SLURM_JOB_NODELIST": "nodes", "SLURM_JOB_NUM_NODES": 2}
    slurm |= {"SLURM_CPUS_PER_TASK": 8, "SLURM_GPUS_ON_NODE": 2, "OMP_NUM_THREADS": None}
    with started([LAUNCH / "slurm.sh", "seed=1"], tmp_path, PATH=path, **slurm) as job:
        job.wait_for((tmp_path / "running").exists)
        if sent:
            job.process.send_signal(sent)
        if sent != signal.SIGUSR1:  # Slurm itself signals the step
            (tmp_path / "signalled").touch()
        outcome = job.finish()
    step = "first 2 outputs/slurm-7 4 --cpus-per-task=8 launch/multi_node.sh seed=1"
    assert outcome.out.splitlines() == [step, "saved", *["requeue 7"] * requeues]
    assert outcome.code == 143
