"""Gradient accumulation, autocast and activation checkpointing."""

import pytest
import torch
from support.training import make, own, run, thetas
from torch import nn
from torch.utils.checkpoint import checkpoint

import elmix

ADAM = {"optimizer": {"_target_": "torch.optim.Adam"}, "lr": 0.01}


def spec(thing, **options):
    return {"_target_": f"{__name__}.{thing.__name__}", **options}


def trained(**settings):
    training = make(**settings)
    run(training)
    return training


class Block(nn.Module):
    def __init__(self, inputs, reentrant=None, dropout=0.0):
        super().__init__()
        self.first, self.last = nn.Linear(inputs, 8), nn.Linear(8, 1)
        self.middle = nn.Sequential(nn.Linear(8, 8), nn.Dropout(dropout), nn.Tanh())
        self.reentrant, self.seen = reentrant, set()

    def forward(self, x):
        x = self.first(x)
        self.seen.add((self.training, x.dtype))
        if self.reentrant is None or not self.training:
            return self.last(self.middle(x))
        return self.last(checkpoint(self.middle, x, use_reentrant=self.reentrant))


def partly_labelled():
    x = torch.randn(64, 8, generator=torch.Generator().manual_seed(0))
    return {"a": (x, (x[:, 0] > 0).long().where(x[:, 1] > 0.5, -100))}


def faint(output, target):
    return 1e-8 * (output - target).square()


@pytest.mark.parametrize(
    "settings",
    [
        {"agent": {"proximal": 0.1, "clip_norm": 0.5}},
        {"agent": ADAM, "data": own("Items", form="pair", rows=200), "agents": 2},
        {
            "agent": {"loss": {"_target_": "torch.nn.CrossEntropyLoss"}},
            "data": spec(partly_labelled),
        },
    ],
)
def test_accumulated_batches_give_the_step_of_one_large_batch(settings):
    def result(**agent):
        changed = {"agent": settings["agent"] | agent, "principal": "fedavg"}
        return thetas(trained(**settings | changed))

    large = result(batch_size=24)
    torch.testing.assert_close(result(batch_size=4, accumulate=6), large)
    assert large.isfinite().all()


@pytest.mark.parametrize(("name", "dtype"), [("bf16", torch.bfloat16), ("fp16", torch.float16)])
def test_autocast_trains_in_its_type_and_resumes_exactly(name, dtype):
    settings = {"model": spec(Block), "agents": 4, "principal": "fedavg"}
    whole, resumed = (make(agent={"precision": name, **ADAM}, **settings) for _ in range(2))
    whole.step()
    resumed.restore(1, whole.agent_states(), whole.principal_state())
    run(whole), run(resumed)
    assert torch.equal(thetas(whole), thetas(resumed))
    assert whole.agents.members[0].model.seen == {(True, dtype), (False, torch.float32)}
    assert whole.finish().test < 1.3 * trained(agent=ADAM, **settings).finish().test


def test_fp16_keeps_gradients_that_would_round_to_zero():
    def moved(precision):
        agent = {"precision": precision, "loss": spec(faint), "lr": 1e6, "clip_norm": 1e-7}
        training = make(agent=agent, agents=1, rounds=1, principal="local")
        before = thetas(training)
        run(training)
        return thetas(training) - before

    exact = moved("float32")
    assert (moved("fp16") - exact).norm() < 0.02 * exact.norm()


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_changes_nothing_in_a_run(reentrant):
    def result(reentrant, vectorize):
        model = spec(Block, reentrant=reentrant, dropout=0.2)
        agent = {"vectorize": vectorize, "local_steps": 3}
        training = trained(model=model, agent=agent, agents=4, principal="heldout")
        return training.finish().test, thetas(training)

    torch.testing.assert_close(result(reentrant, True), result(None, False))


@pytest.mark.parametrize(
    ("agent", "model", "cause"),
    [
        ({"shared_steps": 2, "accumulate": 2}, "linear", "agent.shared_steps"),
        ({"shared_steps": 2, "precision": "bf16"}, "linear", "agent.shared_steps"),
        ({"precision": "fp16"}, own("Cast", dtype="float16"), "in float32"),
        (
            {"precision": "fp16", "optimizer": {"_target_": "torch.optim.LBFGS"}},
            "linear",
            "closure",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(agent, model, cause):
    with pytest.raises(elmix.InputError, match=cause):
        make(data=own("unequal"), agent=agent, model=model)
