"""`overlap=true`: the agents take the next round's steps while a mix travels."""

import sys
import threading
from pathlib import Path

import pytest
import torch
from support.commands import ELMIX, SMALL, refusal, result_of, run
from support.faults import LOSS, Faults
from support.forking import fork_ranks
from support.ranks import join, run_ranks
from support.sites import Sites
from support.training import PRINCIPALS, make, thetas
from support.training import run as run_rounds
from torch import nn

from elmix.config.components import choose
from elmix.core.background import Background
from elmix.core.serialization import pack, unpack
from elmix.errors import InputError
from elmix.mixing.late import DAMPING, correct
from elmix.principals.fedavg import FedAvg
from elmix.tasks.inference import evaluating

CPU = torch.device("cpu")
NETWORK = {"_target_": "elmix.check.training.Network"}  # with dropout and BatchNorm
SHORT = {"data": choose("data", "synthetic", rows=60, features=8), "agents": 3}
FEW = {"local_steps": 2}
AT_SITES = {"principal": "heldout", "heldout_at": "sites"}
ON_RANKS = {
    **{principal: {"principal": principal} for principal in PRINCIPALS},
    "sharded": {"principal": "heldout", "exchange": "sharded", "model": NETWORK},
    "at sites": AT_SITES,
    "sharded at sites": {**AT_SITES, "exchange": "sharded"},
    "sharded krum": {"principal": "krum", "exchange": "sharded", "participation": 0.7},
    "dedicated": {"dedicated_principal": True, "agents": 2},
    "masked": {"principal": "fedavg", "privacy": {"sums": "masked"}},
    "broken": {"corrupt": {"sites": ["1"], "updates": "nan", "from_round": 2}},
}


def overlapped(group=None, **settings):
    return make(group, overlap=True, **{**SHORT, "agent": FEW, **settings})


def set_thetas(training, values):
    for model, row in zip(training.models().values(), values, strict=True):
        parts = row.split([p.numel() for p in model.parameters()])
        for parameter, part in zip(model.parameters(), parts, strict=True):
            parameter.data.copy_(part.view_as(parameter))


def test_a_round_ends_with_the_aggregates_and_the_next_goes_on_from_the_corrected_steps():
    training, plain = overlapped(principal="kernel"), make(**SHORT, agent=FEW)
    losses, sent = plain.agents.train(2), thetas(plain)
    for _ in range(3):
        record = training.step()
        aggregates = training.history.p.float() @ sent
        torch.testing.assert_close(thetas(training), aggregates)
        assert record.train_loss == pytest.approx(losses.tolist())
        losses = plain.agents.train(2)
        sent = thetas(plain) + DAMPING * (aggregates - sent)
        set_thetas(plain, sent)


class Waits(FedAvg):
    """Decides only once the agents have trained on, which they do only once it has begun."""

    begun, trained = threading.Event(), threading.Event()

    def decide(self, evidence):
        self.begun.set()
        assert self.trained.wait(60)
        return super().decide(evidence)


def test_the_agents_train_while_the_principal_decides():
    training = overlapped(principal={"_target_": f"{__name__}.Waits"})
    steps, calls = training.agents.train, []

    def train_beside(*arguments):
        calls.append(arguments)
        assert len(calls) == 1 or Waits.begun.wait(60)
        losses = steps(*arguments)
        if len(calls) == 2:
            Waits.trained.set()
        return losses

    training.agents.train = train_beside
    assert training.step().round == 1 and len(calls) == 2


def test_agents_whose_steps_forget_their_start_still_come_to_rest():
    agent = {"lr": 0.3, "local_steps": 30, "batch_size": None}
    settings = {"model": "linear", "principal": "fedavg", "stop": {"tolerance": 0}}
    training = overlapped(agent=agent, rounds=16, **settings)
    spread = torch.tensor([record.disagreement for record in run_rounds(training)])
    assert spread.diff()[-1].abs() < 0.05 * spread.diff()[1].abs()


def test_a_running_variance_stays_positive():
    variance, sent, aggregate = torch.tensor([[3.0, 10.0], [10.0, 10.0], [1.0, 2.0]])
    correct(variance, sent, aggregate, 1.0, trained=False)
    assert variance.tolist() == [1.0, 2.0]


def test_judging_in_the_background_leaves_the_random_stream_to_the_training():
    model = nn.Linear(1, 1)
    before = torch.get_rng_state()

    def judge():
        with evaluating(model):
            return torch.get_rng_state()

    assert torch.equal(Background().start(judge, CPU).result(), before)
    assert not torch.equal(judge(), before)


@pytest.mark.parametrize("more", [{"participation": 0.7}, {"stop": {"keep_best": True}}], ids=str)
def test_a_resumed_run_is_the_unbroken_one(more):
    agent = {**FEW, "optimizer": {"_target_": "torch.optim.Adam"}, "local": ["5.*"]}
    settings = {"model": NETWORK, "agent": agent, "principal": "heldout", **more}
    whole, first = overlapped(rounds=4, **settings), overlapped(rounds=2, **settings)
    run_rounds(first)
    second = overlapped(rounds=4, **settings)
    second.restore(2, *unpack(pack((first.agent_states(), first.principal_state()))))
    losses = [[record.train_loss for record in run_rounds(each)] for each in (whole, second)]
    assert losses[0][2:] == losses[1]
    assert whole.finish().test == second.finish().test
    assert torch.equal(thetas(whole), thetas(second))


def test_an_agent_that_breaks_once_is_left_out_once():
    training = overlapped(principal="fedavg", model=NETWORK, agent={**FEW, "buffers": "local"})
    for tensor in (training.models()["1"][5].weight, training.models()["1"][2].running_var):
        tensor.data.fill_(torch.nan)
    assert [record.left_out for record in run_rounds(training)] == [["1"], [], []]
    assert training.finish().sites["1"].test < 10


def test_a_round_that_is_repeated_takes_new_steps():
    training = overlapped(principal="fedavg", participation=0.5, agents=6)
    training.step()
    training.round = 0  # as when a site is lost in the evaluation
    record = training.step()
    trained = training.algorithm.plan(1).sample.tolist()
    assert trained != training.algorithm.plan(2).sample.tolist()
    assert [loss is not None for loss in record.train_loss] == trained and not record.left_out


class AlwaysDrops(nn.Linear):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)

    def forward(self, x):
        return super().forward(nn.functional.dropout(x))


def test_what_cannot_overlap_is_refused_with_the_reason(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "needs the sum of the one before" in refusal(*SMALL, "experiment=auto", "overlap=true")
    model = {"_target_": f"{__name__}.AlwaysDrops"}
    with pytest.raises(InputError, match="draws random numbers in eval mode"):
        overlapped(model=model)
    overlapped(model=model, principal="fedavg").step()  # which never runs the models


def on_each_rank(folder):
    group, found = join(), {}
    for name, settings in ON_RANKS.items():
        training = overlapped(group, **settings)
        run_rounds(training)
        training.finish()
        found[name] = list(thetas(training)) if training.models() else []
    (folder / str(group.rank)).write_bytes(pack(found))


@pytest.fixture(scope="module")
def on_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("overlap")
    run_ranks(1, __file__, folder)
    return [unpack((folder / str(rank)).read_bytes()) for rank in range(3)]


@pytest.mark.parametrize("name", ON_RANKS)
def test_ranks_give_what_one_process_gives(on_ranks, name):
    training = overlapped(**ON_RANKS[name] | {"dedicated_principal": False})
    run_rounds(training)
    training.finish()
    found = torch.stack([theta for rank in on_ranks for theta in rank[name]])
    torch.testing.assert_close(found, thetas(training), rtol=0, atol=1e-4)


def test_ranks_stop_on_a_signal_end_on_an_error_and_resume_exactly(tmp_path):
    faults = Faults(tmp_path / "faults")
    settings = [*SMALL, LOSS, "overlap=true", "launch.nproc=2", "rounds=7", "checkpoint.every=2"]
    command = [*ELMIX, "train", *settings]
    assert run([*command, "run_dir=whole"], tmp_path).code == 0
    faults.add("SIGTERM", rank=1, round=2)
    faults.add("raise", rank=0, round=6)
    stopped = run([*command, "run_dir=parts"], tmp_path, **faults.environment)
    assert stopped.code == 143 and "saved after round 3" in stopped.err, stopped.err
    again = [*command, "run_dir=parts", "resume=true", "launch.max_restarts=1"]
    resumed = run(again, tmp_path, **faults.environment)
    assert resumed.code == 0 and "a bug in the user's loss" in resumed.err, resumed.err
    assert result_of(tmp_path / "parts") == result_of(tmp_path / "whole")


def test_the_others_go_on_when_a_site_dies_in_the_middle_of_a_mix(tmp_path):
    settings = [*SMALL, "overlap=true", "exchange=sharded", "min_sites=2", "rounds=40"]
    with Sites(tmp_path, 3, lambda rank: [*settings, "agent.local_steps=2"]) as sites:
        first, second = sites.start(0), sites.start(1)
        sites.start(2, dies_in="Sharded._return_slices")
        sites.run_to(2)
        third = sites.start(2)
        sites.run_until(lambda: "rejoins" in first.said())
        sites.allow(40)
        assert [site.finish().code for site in (first, second, third)] == [0, 0, 0]
        absent = [record["absent"] for record in sites.rounds()]
        assert absent[0] == ["2"] and absent[-1] == []
        assert not any(record["left_out"] for record in sites.rounds())


if __name__ == "__main__":
    import torch._dynamo  # optimisers would import it in every rank

    fork_ranks(3, on_each_rank, Path(sys.argv[1]))
