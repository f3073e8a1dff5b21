"""`elmix check`, `elmix train` and `Mixer` on simulated GPUs, as they are and with planted bugs.

Each case is a process of its own, whose ranks are forked so that none imports torch again.
"""

import multiprocessing
import os
import re
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
import torch.distributed as dist
from support import simulated_gpu, simulated_nccl
from support.commands import free_port, result_of, train
from support.drawing import skip_drawing
from support.forking import fork_ranks
from support.parts import draw
from support.patience import stall
from support.ranks import run_ranks
from support.training import make
from torch import nn

import elmix
from elmix import cli, mixer
from elmix.agents import stacked
from elmix.check import ranks
from elmix.core import accelerator, randomness
from elmix.core.failures import Reported
from elmix.distributed import launcher, transport
from elmix.distributed.group import Group
from elmix.exchange import all_gather, flat
from elmix.mixing import participant
from elmix.own_loop import barrier, connection

pytestmark = pytest.mark.skipif(not simulated_gpu.AVAILABLE, reason="this torch cannot simulate")

DDP = "Mixer with DDP in a site"
ENDS_RANKS = "another current GPU"
UNEVEN = "Mixer with uneven batches"


def no_context(*_):
    return nullcontext()


def on_the_cpu(self, length):
    return torch.zeros(length, dtype=torch.uint8)


def gather_own_only(self, values, inbox):
    inbox.view(self.group.size, -1, inbox.shape[1])[self.group.rank, : len(values)] = values


# What is replaced, the check that must notice, and what it then says.
BUGS = {
    "a buffer on the CPU": (
        (transport.Transport, "_blank", on_the_cpu),
        "messages",
        "must be on the GPU",
    ),
    "no wait for the queue": (
        (transport, "finish_queued_work", lambda device: None),
        "one slow rank",
        "rank 0 has made no progress",
    ),
    "models that do not travel": (
        (all_gather.AllGather, "_gather", gather_own_only),
        "Mixer",
        "the aggregate against Pθ|left out|diverged",
    ),
    "an unseeded GPU": (
        (randomness, "gpu_module", lambda device: None),
        "resuming",
        "resumed against unbroken",
    ),
    "TF32 in the mix": ((participant, "full_float32", no_context), "Mixer", "against Pθ"),
    ENDS_RANKS: ((flat, "as_current", no_context), "Mixer", "different device index"),
    "the default device": ((mixer, "cpu_by_default", no_context), "Mixer", "generator|same device"),
    "no wait for the training's stream": (
        (simulated_gpu.Stream, "wait_stream", lambda *_: None),
        "training with overlap",
        "may still be writing",
    ),
    "TF32 in the background": (
        (accelerator, "WideProducts", no_context),
        "Mixer with overlap",
        "against Pθ",
    ),
    "no barrier": ((barrier.Barrier, "enter", lambda *_: True), UNEVEN, r"for \d+ s"),
}


def check(gpus, names, bug=None, size=None):
    """The command itself, except that its ranks are forked."""

    def launch(arguments, config, _):
        os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(free_port()))
        try:
            fork_ranks(size or config.launch.nproc, ranks.main, arguments[2:])
        except AssertionError:
            raise Reported(1) from None

    simulated_nccl.install(gpus)
    ranks.CHECKS = {name: ranks.CHECKS[name] for name in names}
    launcher.launch_ranks = launch
    if bug:
        setattr(*BUGS[bug][0])
    if bug == "no barrier":
        ranks.CHECKS[UNEVEN] = partial(impatient, ranks.CHECKS[UNEVEN])
    cli.main(["check"])


def impatient(work, session):
    """The watchdog gives up soon after the loop's own collective."""

    def all_reduce(tensor, real=dist.all_reduce):
        real(tensor)
        session.watchdog.limit = session.watchdog.limit._replace(seconds=stall(3))

    dist.all_reduce = all_reduce
    work(session)


def resumed_run(folder):
    simulated_nccl.install(1)
    skip_drawing(pytest.MonkeyPatch())
    keys = ["data=synthetic", "data.rows=40", "agents=2", "agent.local_steps=2"]
    keys += ["principal=heldout", "model._target_=elmix.check.training.Network"]
    assert "device: sim:0" in train(*keys, "rounds=2", f"run_dir={folder}/whole").err
    train(*keys, "rounds=1", f"run_dir={folder}/parts")
    train("resume=true", "rounds=2", f"run_dir={folder}/parts")
    assert result_of(folder / "parts") == result_of(folder / "whole")


def vmap_under_tf32(_):
    simulated_nccl.install(1)
    torch.set_float32_matmul_precision("high")
    # Real GPUs choose a kernel for each shape, and only some of those round.
    simulated_gpu._PRODUCTS = ("bmm", "baddbmm")
    assert make(Group(None, "sim:0"), agents=3).agents.steps.in_one_call
    assert torch.get_float32_matmul_precision() == "high"
    stacked.full_float32 = lambda convolutions: nullcontext()
    assert not make(Group(None, "sim:0"), agents=3).agents.steps.in_one_call


def fit_under_a_default_device(folder):
    simulated_nccl.install(1)
    skip_drawing(pytest.MonkeyPatch())
    rows = pd.DataFrame({"site": ["a", "b"] * 30, "x": range(60), "y": range(0, 120, 2)})
    short = {"rounds": 1, "measure_alone": False, "agent": {"shared_steps": 1, "local_steps": 1}}
    torch.set_default_device("sim")
    elmix.fit(rows, target="y", site="site", out=folder / "fit", **short)
    predictions = elmix.load(folder / "fit").predict(rows)
    torch.set_default_device(None)
    assert predictions.equals(elmix.load(folder / "fit").predict(rows))


def own_loop(work, backend, folder):
    def on_rank():
        rank = int(os.environ["RANK"])
        store = dist.FileStore(os.environ["TEST_STORE"], 2)
        dist.init_process_group(backend, store=store, rank=rank, world_size=2)
        work(rank, nn.Linear(3, 1).to("sim"))

    simulated_nccl.install(1)
    connection.TICK = 0.05
    fork_ranks(2, on_rank)


def without_float64(rank, model):
    """As on Apple's GPUs, which exchange over gloo."""
    simulated_gpu.sim.has_float64 = False
    rows = {"heldout": draw(12, rank)}
    for options in (
        {"principal": "moments", **rows},
        {"principal": "heldout", **rows},
        {"principal": "heldout", "heldout_at": "sites", "exchange": "sharded", **rows},
        {"principal": "krum"},
        {"principal": "fedavg"},
    ):
        mixing = elmix.Mixer(model, **options)
        model.bias.data.fill_(rank)
        mixing.mix()
        assert mixing.left_out == []
    assert model.bias.item() == 0.5


def running_ahead(rank, model):
    """Rank 0 queues its all_reduce, and is at its next mix while rank 1 still has batches."""
    assert dist.get_backend() == "undefined"
    mixing, total = elmix.Mixer(model, "fedavg"), torch.ones(1, device="sim")
    model.bias.data.fill_(rank)
    for _ in range(2):
        assert [mixing.step() for _ in range(1 + 2 * rank)] == [True, False, False][: 1 + 2 * rank]
        dist.all_reduce(total)
    assert (total.item(), model.bias.item()) == (4, 0.5)


def left_alone(rank, model):
    mixing = elmix.Mixer(model, "fedavg")
    with pytest.raises(elmix.ElmixError, match=r"mixer\.join") if rank else nullcontext():
        for _ in range(1 + rank):
            mixing.step()
    dist.destroy_process_group()


OTHERS = {
    "a resumed run": resumed_run,
    "vmap under TF32": vmap_under_tf32,
    "fit under a default device": fit_under_a_default_device,
    "no float64": partial(own_loop, without_float64, "gloo"),
    "running ahead": partial(own_loop, running_ahead, None),
    "left alone": partial(own_loop, left_alone, simulated_nccl.NAME),
}


def run_cases(folder):
    import torch._dynamo  # noqa: F401  optimisers and DDP would import it in every rank

    cases = {
        "two GPUs": partial(check, 2, ranks.CHECKS),
        "three GPUs": partial(check, 3, [DDP]),
        "one GPU": partial(check, 1, ["training with all_gather", "Mixer"], size=2),
        **{bug: partial(check, 2, [name], bug) for bug, (_, name, _) in BUGS.items()},
        **{name: partial(work, folder) for name, work in OTHERS.items()},
    }
    cases[ENDS_RANKS] = partial(check, 2, ["messages", "Mixer", DDP], ENDS_RANKS)

    def start(name):
        with (folder / f"{name}.log").open("w") as log:
            for stream in (1, 2):
                os.dup2(log.fileno(), stream)
        cases[name]()

    del os.environ["RANK"], os.environ["WORLD_SIZE"]
    fork = multiprocessing.get_context("fork")
    processes = {name: fork.Process(target=start, args=(name,)) for name in cases}
    for process in processes.values():
        process.start()
    for name, process in processes.items():
        process.join()
        (folder / f"{name}.code").write_text(str(process.exitcode))


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    run_ranks(1, __file__, folder)
    return lambda name: (
        int((folder / f"{name}.code").read_text()),
        (folder / f"{name}.log").read_text(),
    )


@pytest.mark.parametrize(
    ("case", "choice", "verdict"),
    [
        ("two GPUs", "2 ranks with NCCL", f"{len(ranks.CHECKS) - 1} passed, 0 failed, 1 skipped"),
        ("three GPUs", "3 ranks with NCCL", "1 passed, 0 failed, 0 skipped"),
        ("one GPU", "2 ranks share 1 GPU", "2 passed, 0 failed, 0 skipped.\nNCCL was not checked"),
    ],
)
def test_the_checks_pass(outcome, case, choice, verdict):
    code, output = outcome(case)
    assert code == 0 and choice in output and verdict in output, output
    assert "× Simulated GPU" in output and "Please send" in output


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(outcome, bug):
    (code, output), (_, name, symptom) = outcome(bug), BUGS[bug]
    assert code == 1 and f"FAILED   {name}" in output and re.search(symptom, output), output


def test_the_checks_go_on_after_one_has_ended_the_ranks(outcome):
    assert "1 passed, 1 failed, 1 skipped" in outcome(ENDS_RANKS)[1]


@pytest.mark.parametrize("case", OTHERS)
def test_what_the_checks_leave_out(outcome, case):
    code, output = outcome(case)
    assert code == 0, output


if __name__ == "__main__":
    run_cases(Path(sys.argv[1]))
