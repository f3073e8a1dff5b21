import os
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from support.commands import SMALL, elmix, run, train
from threadpoolctl import threadpool_info
from torch import nn

from elmix import fit, load
from elmix.core.cores import share_cores, threads_are_given
from elmix.core.threads import LONG_SPIN, SITES_A_THREAD, WORK_A_THREAD, threads_for
from elmix.tasks import inference
from elmix.tasks.work import layer_work

MOST = 3
LARGE = ["model.hidden=[1024,1024]", "agent.batch_size=64", "data.rows=100", "agent.local_steps=1"]
BRIEF = [*SMALL, "agents=2", "rounds=1", "agent.lr=0.001"]


@pytest.fixture
def several_cores(monkeypatch, tmp_path, no_report):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"PATH": os.environ["PATH"], "OMP_WAIT_POLICY": "PASSIVE"})
    torch.set_num_threads(MOST)
    yield
    after = torch.get_num_threads()
    torch.set_num_threads(1)
    assert after == MOST


@pytest.fixture
def used(several_cores, monkeypatch):
    """The numbers of threads with which models have predicted."""
    counts, batches = set(), inference._batches
    monkeypatch.setattr("elmix.core.threads.WORK_A_THREAD", 4_000_000)  # so that LARGE is quick

    def note(*arguments):
        counts.add(torch.get_num_threads())
        return batches(*arguments)

    monkeypatch.setattr(inference, "_batches", note)
    return counts


@pytest.mark.parametrize(("shares", "threads"), [(0, 1), (1.9, 1), (2, 2), (100, MOST)])
def test_threads_follow_the_work_up_to_those_that_torch_had(several_cores, shares, threads):
    work, sites = int(shares * WORK_A_THREAD), int(shares * SITES_A_THREAD)
    with threads_for(sites=0):
        with threads_for(lambda: work, sites):
            assert torch.get_num_threads() == threads
            # cvxpy, which other tests import, brings a BLAS that was built without threads.
            pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
            threaded = [pool for pool in pools if pool.get("threading_layer") != "disabled"]
            assert {pool["num_threads"] for pool in threaded} <= {threads}
        assert torch.get_num_threads() == 1


@pytest.mark.parametrize(("shares", "threads"), [(2 * LONG_SPIN - 1, 1), (2 * LONG_SPIN, 2)])
def test_threads_that_spin_for_long_need_more_work(several_cores, shares, threads):
    del os.environ["OMP_WAIT_POLICY"]
    with threads_for(lambda: shares * WORK_A_THREAD):
        assert torch.get_num_threads() == threads


def test_a_users_number_wins_and_a_ranks_share_is_only_a_limit(several_cores):
    share_cores(1)
    assert not threads_are_given()
    os.environ["OMP_NUM_THREADS"] = "1000"
    share_cores(1)
    assert os.environ["OMP_NUM_THREADS"] == "1000"
    with threads_for():
        assert torch.get_num_threads() == MOST


def test_work_counts_each_pixel_and_token_but_no_table():
    images, tokens = torch.zeros(2, 3, 10, 10), torch.zeros(2, 7, dtype=torch.int64)
    convolution = nn.Conv2d(3, 4, 3)
    assert layer_work(convolution, lambda: convolution(images), 2) == 3 * 4 * 9 * 8 * 8
    text = nn.Sequential(nn.Embedding(1000, 6), nn.Linear(6, 5))
    assert layer_work(text, lambda: text(tokens), 2) == 6 * 5 * 7
    assert not convolution._forward_hooks


def test_small_work_takes_one_thread_in_every_command(used):
    train(*BRIEF, "run_dir=small")
    assert elmix("compare", *BRIEF, "--seeds", "1", "--principals", "fedavg").code == 0
    x = np.linspace(0, 1, 60)
    rows = pd.DataFrame({"x": x, "y": x**2, "site": ["a", "b"] * 30})
    fit(rows, "y", "site", rounds=1, agent={"shared_steps": 2}).predict(rows)
    assert used == {1}


def test_a_large_model_trains_and_predicts_on_all_threads(used):
    train(*BRIEF, *LARGE, "run_dir=large")
    assert MOST in used
    trained = load("large")
    rows = np.zeros((64, trained.model(trained.sites[0])[1].in_features), np.float32)
    for count, threads in ((2, 1), (64, MOST)):
        used.clear()
        trained.predict(rows[:count], trained.sites[0])
        assert max(used) == threads


@pytest.mark.parametrize(("given", "spins"), [(None, True), (2, False)])
def test_the_command_shortens_the_spin_unless_threads_are_given(given, spins, tmp_path):
    program = "from elmix import cli; from elmix.core.cores import spin_is_brief"
    program += "; cli.main([]); print(spin_is_brief())"
    done = run([sys.executable, "-c", program], tmp_path, OMP_NUM_THREADS=given)
    assert done.out.split()[-1] == str(spins)
