"""Real ranks, real launchers and real signals. Each test packs in as much as it can."""

import json
import os
import shlex
import shutil
import signal
import sys
from contextlib import ExitStack

import psutil
import pytest
import torch
from support.commands import (
    ELMIX,
    SMALL,
    TESTS,
    TORCHRUN,
    free_port,
    refusal,
    result_of,
    run,
    started,
    train,
)
from support.faults import LOSS, Faults
from support.patience import stall

from elmix.core.cores import threads_for_each

SETTINGS = [*SMALL, LOSS, "agents=3", "rounds=9", "checkpoint.every=2", "agent.vectorize=false"]


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    """A sweep of two equal jobs under torchrun, of which only the second has ranks killed."""
    folder = tmp_path_factory.mktemp("sweep")
    faults = Faults(folder / "faults")
    faults.add("SIGKILL", rank=0, round=4, job="1")
    faults.add("SIGKILL", rank=1, round=8, job="1")
    launcher = [*TORCHRUN, f"--master-port={free_port()}", "--nproc-per-node=2", "--max-restarts=2"]
    command = [*launcher, "-m", "elmix.train", "--multirun", *SETTINGS, "checkpoint.keep=2,3"]
    outcome = run(command, folder, **faults.environment)
    assert outcome.code == 0, outcome.err
    assert not faults.left()
    (sweep,) = folder.glob("multirun/*/*")
    return sweep, outcome


def test_torchrun_continues_a_sweep_after_any_rank_is_killed(two_ranks):
    sweep, outcome = two_ranks
    assert sorted(path.name for path in sweep.iterdir() if path.is_dir()) == ["0", "1"]
    assert result_of(sweep / "1") == result_of(sweep / "0")
    assert outcome.err.count("0 has already finished") == 2
    assert outcome.out.count("Best job: ") == 1
    assert len((sweep / "sweep.csv").read_text().splitlines()) == 3
    assert "resuming after round 2" in outcome.err
    assert "resuming after round 6" in outcome.err
    first, second = outcome.errors
    assert 'rank 0 (sites "0", "1") died' in first
    assert 'rank 1 (site "2") died' in second
    assert "Connection" not in outcome.err


def test_elmix_train_outlives_stuck_ranks_and_saves_on_ctrl_c(tmp_path, faults, two_ranks):
    faults.add("SIGSTOP", rank=1, round=3)
    faults.add("hang", rank=0, round=5)
    faults.add("slow", rank=1, round=6)
    waiting = faults.add("wait", rank=1, round=7)
    command = [*ELMIX, "train", *SETTINGS, "launch.nproc=2", "launch.max_restarts=2"]
    command += [f"timeout.stall={(limit := stall(3))}"]
    with started(command, tmp_path, **faults.environment) as running:
        running.wait_for(waiting.exists)
        family = running.family()
        sockets = [each for process in family for each in process.net_connections("inet")]
        (run_dir,) = tmp_path.glob("outputs/*/*")
        here = ["launch.nproc=1", "launch.max_restarts=0"]
        assert "still going" in refusal(f"run_dir={run_dir}", "resume=true", *here)
        running.process.send_signal(signal.SIGINT)
        outcome = running.finish()
        assert not any(process.is_running() for process in family)

    assert len(family) == 3
    assert sum(each.status == psutil.CONN_LISTEN for each in sockets) >= 3
    assert {each.laddr.ip for each in sockets} <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}

    assert outcome.code == 128 + signal.SIGINT
    assert not faults.left()
    stopped, hung = outcome.errors
    assert f'rank 1 (site "2") has given no sign of life for {limit} s' in stopped
    assert f'rank 0 (sites "0", "1") has made no progress for {limit} s' in hung
    assert "Traceback" not in outcome.err

    program, *arguments = shlex.split(outcome.err.splitlines()[-1])
    assert program == "elmix"
    resumed = run([*ELMIX, *arguments], tmp_path / "faults")
    assert resumed.code == 0, resumed.err
    assert "2 ranks" in resumed.err
    assert "resuming after round 7" in resumed.err
    assert result_of(run_dir) == result_of(two_ranks[0] / "0")


def test_ranks_share_the_cores_and_import_only_what_they_need(tmp_path, faults):
    waiting = faults.add("wait", rank=1, round=3)
    command = [*ELMIX, "train", *SETTINGS, "launch.nproc=2"]
    with started(command, tmp_path, OMP_NUM_THREADS=None, **faults.environment) as running:
        running.wait_for(waiting.exists)
        ranks = {rank.environ()["RANK"]: rank for rank in running.family()[1:]}
        threads = {rank.environ()["OMP_NUM_THREADS"] for rank in ranks.values()}
        libraries = str(ranks["1"].memory_maps())
    assert threads == {str(threads_for_each(2))}
    assert not any(name in libraries for name in ("pandas", "sklearn", "matplotlib"))


def test_a_machine_is_lost_and_returns_with_no_shared_folder(tmp_path, faults, two_ranks):
    # The script's torchrun hands back its arguments, and the real one is then started warm.
    (tmp_path / "bin").mkdir()
    torchrun = tmp_path / "bin" / "torchrun"
    torchrun.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    torchrun.chmod(0o755)
    environment = {
        **faults.environment,
        "PATH": f"{torchrun.parent}{os.pathsep}{os.environ['PATH']}",
        "NODES": 2,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
        "RUN_DIR": "the run, (1)",
    }
    waiting = faults.add("wait", rank=1, round=6)
    with ExitStack() as stack:

        def start(node):
            (tmp_path / f"node{node}").mkdir(exist_ok=True)
            command = [TESTS.parent / "launch" / "multi_node.sh", *SETTINGS]
            folder = tmp_path / f"node{node}"
            arguments = run(command, folder, NODE_RANK=node, **environment).out.splitlines()
            return stack.enter_context(started([*TORCHRUN, *arguments], folder, **environment))

        stays, leaves = start(0), start(1)
        leaves.wait_for(waiting.exists)
        leaves.kill()
        stays.wait_for(lambda: 'rank 1 (site "2") died' in stays.stderr())
        returns = start(1)
        outcomes = [stays.finish(), returns.finish()]

    assert [outcome.code for outcome in outcomes] == [0, 0], outcomes
    assert "resuming after round 4" in outcomes[0].err
    first, second = (tmp_path / f"node{node}" / "the run, (1)" for node in range(2))
    assert result_of(first) == result_of(two_ranks[0] / "0")
    assert {path.name for path in first.glob("checkpoints/*/*")} == {"rank-0.part"}
    assert {path.name for path in second.glob("checkpoints/*/*")} == {"rank-1.part"}


def test_fewer_ranks_continue_a_run(tmp_path, two_ranks):
    moved = shutil.copytree(two_ranks[0] / "0", tmp_path / "moved")
    assert (
        "after round 9"
        in train(f"run_dir={moved}", "resume=true", "rounds=12", "launch.nproc=1").err
    )
    train(*SETTINGS, "rounds=12", f"run_dir={tmp_path / 'whole'}")
    resumed, whole = (result_of(tmp_path / name)["summary"] for name in ("moved", "whole"))
    assert resumed["test"] == pytest.approx(whole["test"], rel=1e-4)


def test_an_error_on_one_rank_is_shown_once_with_its_site(tmp_path, faults):
    faults.add("raise", rank=1, round=2)
    outcome = run([*ELMIX, "train", *SETTINGS, "launch.nproc=2"], tmp_path, **faults.environment)
    assert outcome.code == 1
    assert outcome.errors == ['error: ZeroDivisionError: a bug in the user\'s loss [at site "2"]']
    assert outcome.err.count("Traceback") == 1
    assert "faults.py" in outcome.err
    assert "Connection" not in outcome.err


def test_bad_input_on_one_rank_is_one_line_and_is_not_restarted(tmp_path):
    rows = "x,y\n" + "".join(f"{i},{i / 3}\n" for i in range(30))
    (tmp_path / "sites").mkdir()
    (tmp_path / "sites" / "north.csv").write_text(rows)
    (tmp_path / "sites" / "south.csv").write_text(rows.replace("x,y", "x,z"))
    table = ["data=table", "data.path=sites", "data.target=y"]
    outcome = run([*ELMIX, "train", *table, "launch.nproc=2", "launch.max_restarts=2"], tmp_path)
    assert outcome.code == 2
    (error,) = outcome.errors
    assert "south" in error
    assert outcome.err.splitlines()[1:] == [error]
    assert [path.name for path in tmp_path.iterdir()] == ["sites"]


def test_every_rank_needs_an_agent(in_empty_folder):
    assert "more ranks (3) than agents (2)" in refusal(*SMALL, "agents=2", "launch.nproc=3")


@pytest.mark.parametrize(
    ("odd_one", "message"),
    [
        ("agent.lr=0.2", "agent.lr is 0.05 on rank 0 but 0.2 on rank 1"),
        ("agent.rl=0.2", "agent.rl: no such key"),
    ],
)
def test_every_machine_hears_of_a_wrong_setting_on_one(tmp_path, odd_one, message):
    place = {"WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    command = [sys.executable, "-m", "elmix.train", *SMALL]
    with (
        started([*command, "run_dir=a"], tmp_path, RANK=0, **place) as first,
        started([*command, "run_dir=b", odd_one], tmp_path, RANK=1, **place) as second,
    ):
        outcomes = [first.finish(), second.finish()]
    for outcome in outcomes:
        assert outcome.code == 2
        assert message in outcome.errors[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
def test_ranks_on_gpus_survive_a_kill_and_agree_with_the_cpu(tmp_path, faults, two_ranks, exchange):
    ranks = min(2, torch.cuda.device_count())
    faults.add("SIGKILL", rank=ranks - 1, round=4)
    launch = [f"launch.nproc={ranks}", "launch.max_restarts=1", "run_dir=run", "device=auto"]
    command = [*ELMIX, "train", *SETTINGS, *launch, f"exchange={exchange}"]
    outcome = run(command, tmp_path, **faults.environment)
    assert outcome.code == 0, outcome.err
    assert "device: cuda" in outcome.err
    assert ("NCCL" in outcome.err) == (ranks > 1)
    assert "resuming after round 2" in outcome.err
    on_gpu = json.loads((tmp_path / "run" / "summary.json").read_text())
    on_cpu = result_of(two_ranks[0] / "0")["summary"]
    assert on_gpu["test"] == pytest.approx(on_cpu["test"], rel=1e-2)
