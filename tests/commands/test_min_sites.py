"""Sites that die, hang, are cut off and return. Each test packs in as much as it can."""

import json
import signal
import sys

import numpy as np
import pytest
from support.cable import Cable, listens
from support.commands import ELMIX, SMALL, TORCHRUN, free_port, refusal, run, started
from support.faults import LOSS
from support.patience import stall
from support.sites import Sites, wait_for

from elmix.runs.parts import read_content

ROUNDS = 60
SETTINGS = [f"rounds={ROUNDS}", "stop.tolerance=0", "agent.local_steps=2", "checkpoint.every=2"]
NAMES = [None, "north", "south", "west"]  # by rank


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def models_in(folder):
    return {path.stem: path.read_bytes() for path in (folder / "models").iterdir()}


def write_rows(folder, rank, seed):
    x = np.random.default_rng(seed).normal(size=(60, 2))
    (folder / str(rank) / "data").mkdir(parents=True, exist_ok=True)
    rows = "".join(f"{a},{b},{2 * a - b + rank / 10}\n" for a, b in x)
    (folder / str(rank) / "data" / f"{NAMES[rank]}.csv").write_text(f"a,b,y\n{rows}")


def test_sites_with_their_own_files_are_lost_and_return(tmp_path):
    for rank in (1, 2, 3):
        write_rows(tmp_path, rank, seed=rank)
    table = ["data=table", "data.path=data", "data.target=y", "model=linear", "device=cpu"]
    table += ["dedicated_principal=true", "heldout_at=sites", "principal=heldout", "min_sites=1"]

    def settings(rank):
        return [*table, *SETTINGS, f"timeout.stall={300 if rank else stall(4)}"]

    with Sites(tmp_path, 4, settings) as sites:
        first, north, south, west = sites.start_all()
        sites.run_to(5)
        assert "is already taking part" in sites.start(1).finish().errors[0]

        south.send(signal.SIGKILL)
        sites.run_to(7)
        assert 'rank 2 (site "south") is lost after round 5; 2 of 3 sites remain' in first.said()
        write_rows(tmp_path, 2, seed=0)
        assert 'training rows of site "south": changed' in sites.start(2).finish().errors[0]
        write_rows(tmp_path, 2, seed=2)
        assert "agent.lr is 0.05 on rank 0" in sites.start(2, "agent.lr=1").finish().errors[0]
        assert "not the folder that it had" in sites.start(2, "run_dir=new").finish().errors[0]
        south = sites.start(2, "resume=true")
        wait_for(lambda: "with its checkpoint of round 4" in south.said())
        sites.run_until(lambda: '"south") rejoins' in first.said())

        # One stopped process wakes up and returns. The other finds that it has been replaced.
        north.send(signal.SIGSTOP)
        west.send(signal.SIGSTOP)
        sites.run_until(lambda: sites.rounds()[-1]["absent"] == ["north", "west"])
        north.send(signal.SIGCONT)
        stale, west = west, sites.start(3)
        wait_for(lambda: "asks to rejoin" in west.said())
        sites.run_until(lambda: not sites.rounds()[-1]["absent"])
        stale.send(signal.SIGCONT)
        assert "has been started again" in stale.finish().errors[0]

        sites.allow(ROUNDS)
        assert [site.finish().code for site in (first, north, south, west)] == [0] * 4
        rounds, summary = sites.rounds(), summary_of(tmp_path / "0" / "run")
    assert [record["round"] for record in rounds] == list(range(1, ROUNDS + 1))
    for name, site in summary["sites"].items():
        assert site["rounds_absent"] == sum(name in record["absent"] for record in rounds) > 0
        assert site["test"] < 0.3
    assert not summary["warnings"]
    assert set(models_in(tmp_path / "2" / "run")) == {"south"}
    assert not list(tmp_path.glob("*/run/checkpoints/start-*"))


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
def test_a_run_stops_below_min_sites_and_resumes(tmp_path, exchange):
    settings = [*SMALL, *SETTINGS, "rounds=14", "agents=4", "log.every=3", f"exchange={exchange}"]
    settings += ["checkpoint.keep=2", "agent.finetune_steps=3"]
    # With all_gather the ranks share a folder, where an absent rank's part must not be pruned.
    where = [f"run_dir={tmp_path / '0' / 'run'}"] * (exchange == "all_gather")
    run_dir = tmp_path / "0" / "run"
    with Sites(tmp_path, 4, lambda rank: [*settings, "min_sites=2"]) as sites:
        first, second = sites.start(0, *where), sites.start(1, *where)
        sites.start(2, *where, dies_in="Evaluator.evaluate")
        sites.start(3, *where, dies_in="Checkpoints.save")
        sites.run_to(9)
        second.send(signal.SIGTERM)
        sites.allow(14)
        assert "has left the run" in second.finish().err
        outcome = first.finish()
        assert outcome.code == 1
        assert 'saved after round 10, because the loss of rank 1 (site "1")' in outcome.errors[0]
        absent = [record["absent"] for record in sites.rounds()]
        assert absent == [[], []] + [["2", "3"]] * 8
        (part,) = tmp_path.glob("*/run/checkpoints/*/rank-2.part")
        assert (part.parent.name, list(read_content(part)["agents"])) == ("round-000002", [2])

        again = [*where, "resume=true", "min_sites=3"]
        ranks = [sites.start(rank, *again) for rank in range(3)]
        sites.start(3, *again, dies_in="Training.finish")
        assert [site.finish().code for site in ranks] == [0] * 3
        assert "resuming after round 10" in ranks[0].said()
        (warning,) = (each for each in summary_of(run_dir)["warnings"] if "absent" in each)
        has_copy = exchange == "all_gather"
        assert 'Site "3" was absent at the end' in warning
        assert ("that of its last checkpoint" in warning) == has_copy == ("3" in models_in(run_dir))
        assert summary_of(run_dir)["sites"]["3"]["test"] is None
        present = [summary_of(run_dir)["sites"][name]["test_rows"] for name in "012"]
        assert summary_of(run_dir)["scores"]["rows"] == sum(present)

        ranks = sites.start_all(*where, "resume=true", "min_sites=null")
        assert [site.finish().code for site in ranks] == [0] * 4
    sites = summary_of(run_dir)["sites"].values()
    assert [site["rounds_absent"] for site in sites] == [0, 0, 8, 8]
    assert all(site["test"] is not None for site in sites)


def test_a_site_that_missed_the_best_round_does_not_go_back_to_an_older_one(tmp_path):
    # From round 6, site 0's bad updates spoil the average, so the best round is 5 or earlier.
    settings = [*SMALL, *SETTINGS, "rounds=16", "agents=2", "principal=fedavg", "model=linear"]
    settings += ["min_sites=1", "stop.keep_best=true", "log.every=1", "checkpoint.every=1"]
    settings += ["corrupt.sites=['0']", "corrupt.updates=reversed", "corrupt.from_round=6"]
    with Sites(tmp_path, 2, lambda rank: settings) as sites:
        first, second = sites.start_all()
        sites.run_to(1)
        wait_for((tmp_path / "0" / "run" / "checkpoints" / "models" / "1.safetensors").exists)
        early = models_in(tmp_path / "1" / "run" / "checkpoints")["1"]
        second.send(signal.SIGKILL)
        sites.run_to(6)
        second = sites.start(1)
        wait_for(lambda: "asks to rejoin" in second.said())
        sites.run_until(lambda: "rejoins" in first.said())
        sites.allow(16)
        assert [first.finish().code, second.finish().code] == [0, 0]
    assert 1 < summary_of(tmp_path / "0" / "run")["best_round"] <= 5
    assert models_in(tmp_path / "1" / "run")["1"] != early


def test_the_run_outlives_hung_and_unreachable_sites_but_not_rank_0(tmp_path):
    limit = stall(3)
    settings = [*SMALL, *SETTINGS, "agents=3", "min_sites=1", f"timeout.stall={limit}"]
    with (
        Sites(tmp_path, 3, lambda rank: settings) as sites,
        Cable(sites.ports[0]) as cable,
    ):
        first, hung = sites.start(0), sites.start(1)
        wait_for(lambda: listens(sites.ports[0]))
        sites.ports[2] = cable.port
        far = sites.start(2, TEST_COLD=1)  # which imports torch before elmix
        sites.run_to(3)
        cable.plugged.clear()
        (tmp_path / "1" / "hang").touch()
        sites.run_until(lambda: sites.rounds()[-1]["absent"] == ["1", "2"])
        assert f'rank 1 (site "1") has made no progress for {limit} s' in hung.finish().errors[0]
        wait_for(lambda: "rank 0 does not answer" in far.said())
        cable.plugged.set()
        sites.run_until(lambda: sites.rounds()[-1]["absent"] == ["1"])
        # A site that reaches the store but no other rank must not hold the run up for ever.
        (tmp_path / "1" / "hang").unlink()
        astray = sites.start(1, GLOO_SOCKET_IFNAME="no-such-network")
        wait_for(lambda: "asks to rejoin" in astray.said())
        sites.run_until(lambda: "is turned away" in first.said())
        assert "its collectives keep failing" in astray.finish().errors[0]
        sites.run_to(len(sites.rounds()) + 2)
        assert sites.rounds()[-1]["absent"] == ["1"]
        first.send(signal.SIGKILL)
        outcome = far.finish()
    assert outcome.code == 1
    assert 'rank 0 (site "0")' in outcome.errors[0]
    assert "frame #" not in outcome.err


def test_elmix_train_keeps_the_survivors_and_restarts_only_the_lost(tmp_path, faults):
    faults.add("SIGKILL", rank=1, round=3)
    waiting = faults.add("wait", rank=0, round=4)
    launch = ["launch.nproc=2", "launch.max_restarts=1", "min_sites=1", "run_dir=run"]
    command = [*ELMIX, "train", *SMALL, *SETTINGS, LOSS, "agent.vectorize=false", *launch]
    with started(command, tmp_path, **faults.environment) as running:
        running.wait_for(lambda: waiting.exists() and "asks to rejoin" in running.stderr())
        family = running.family()
        running.process.send_signal(signal.SIGINT)
        outcome = running.finish()
        assert not any(process.is_running() for process in family)
    assert outcome.code == 128 + signal.SIGINT
    assert "restarting rank 1 (1 of 1)" in outcome.err
    assert "with its checkpoint of round 2" in outcome.err
    assert outcome.err.count("stopped and saved after round 4") == 1


def test_torchrun_ends_without_waiting_for_an_absent_machine(tmp_path, faults):
    faults.add("SIGKILL", rank=1, round=3)
    launcher = [*TORCHRUN, f"--master-port={free_port()}", "--nnodes=2"]
    job = ["-m", "elmix.train", *SMALL, *SETTINGS, LOSS, "agent.vectorize=false", "min_sites=1"]
    first = [*launcher, "--node-rank=0", *job, "rounds=5", "run_dir=a"]
    with started(first, tmp_path, **faults.environment) as stays:
        second = [*launcher, "--node-rank=1", *job, "rounds=5", "run_dir=b"]
        assert run(second, tmp_path, **faults.environment).code != 0
        outcome = stays.finish()
    assert outcome.code == 0, outcome.err
    assert summary_of(tmp_path / "a")["sites"]["1"]["rounds_absent"] == 3
    assert models_in(tmp_path / "a")["1"] == models_in(tmp_path / "b" / "checkpoints")["1"]


def test_min_sites_cannot_exceed_the_sites(in_empty_folder):
    assert "has only 2 sites" in refusal(*SMALL, "agents=2", "min_sites=3")


def test_min_sites_is_refused_where_a_collective_cannot_be_broken_off(in_empty_folder, monkeypatch):
    settings = [*SMALL, "agents=2", "min_sites=1"]
    place = {"RANK": 1, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2, "GLOO_DEVICE_TRANSPORT": "UV"}
    place |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    assert "run on Linux" in run([*ELMIX, "train", *settings], ".", **place).errors[0]
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "run on Linux" in refusal(*settings, "launch.nproc=2")
