import numpy as np
import pytest
import torch
from support.training import make, own, run, thetas
from torch.utils._python_dispatch import TorchDispatchMode

from elmix.agents.loaders import BatchOrder
from elmix.core.serialization import pack, unpack

ADAM = {"optimizer": {"_target_": "torch.optim.Adam", "eps": 1e-3}, "lr": 0.01}


@pytest.mark.parametrize(
    ("settings", "agent"),
    [
        ({}, {}),
        ({}, {"batch_size": None, "proximal": 0.5, "clip_norm": 0.3}),
        ({}, {"loss": {"_target_": "torch.nn.HuberLoss"}}),
        ({}, {"loss": own("absolute_error"), "batch_size": 3}),
        ({}, ADAM),
        ({"data": "digits", "model": "cnn", "agents": 3}, {"local_steps": 2}),
    ],
)
def test_stepping_together_matches_stepping_alone(settings, agent):
    results = []
    for vectorize in (True, False):
        settings = {"data": own("unequal"), "principal": "kernel", **settings}
        training = make(**settings, agent={**agent, "vectorize": vectorize})
        assert (training.agents.steps.in_one_call) == vectorize
        losses = run(training)[-1].train_loss
        closing = training.agents.train(3)
        results.append((thetas(training), torch.tensor(losses), closing.float()))
    torch.testing.assert_close(*results, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize("model", ["Awkward", "CentresItsBatch", "Branches"])
def test_models_that_vmap_would_get_wrong_use_the_plain_loop(model):
    training = make(data=own("unequal"), model=own(model))
    assert not training.agents.steps.in_one_call
    run(training)
    assert thetas(training).isfinite().all()


@pytest.mark.parametrize("vectorize", [True, False])
def test_the_proximal_term_pulls_towards_the_aggregate(vectorize):
    """The second step has the extra term −γ μ (θ1 − θ0), and the first has none."""

    def after(steps, proximal):
        agent = {"local_steps": steps, "proximal": proximal, "lr": 0.1, "clip_norm": None}
        training = make(principal="local", rounds=1, agent={**agent, "vectorize": vectorize})
        start = thetas(training)
        run(training)
        return thetas(training) - start

    torch.testing.assert_close(after(1, 3.0), after(1, 0.0))
    torch.testing.assert_close(after(2, 3.0), after(2, 0.0) - 0.1 * 3.0 * after(1, 0.0))


def test_clipping_bounds_the_step():
    training = make(principal="local", rounds=1, agent={"local_steps": 1, "clip_norm": 0.01})
    start = thetas(training)
    run(training)
    lengths = (thetas(training) - start).norm(dim=1)
    torch.testing.assert_close(lengths, torch.full((6,), 0.05 * 0.01), rtol=1e-3, atol=0)


def test_an_optimiser_that_needs_a_closure_trains():
    agent = {"optimizer": {"_target_": "torch.optim.LBFGS"}, "lr": 1, "local_steps": 1}
    training = make(data=own("unequal"), model="linear", principal="local", agent=agent)
    run(training)
    assert training.finish().test < 1e-4


@pytest.mark.parametrize(("model", "agent"), [("mlp", {}), ("mlp", ADAM), (own("Awkward"), ADAM)])
def test_saved_states_continue_bit_for_bit(model, agent):
    whole, first, second = (make(model=model, agent=agent, rounds=n) for n in (4, 2, 4))
    run(whole), run(first)
    second.restore(2, *unpack(pack((first.agent_states(), first.principal_state()))))
    run(second)
    assert torch.equal(thetas(second), thetas(whole))
    assert second.finish() == whole.finish()


@pytest.mark.parametrize("rows", [7, 5000])
def test_batches_cover_each_epoch_and_depend_only_on_the_step(rows):
    order = BatchOrder(rows, 5, seed=1)
    taken = order.take(0, 2100)
    epochs = taken.ravel()[: taken.size // rows * rows].reshape(-1, rows)
    assert (np.sort(epochs) == np.arange(rows)).all()
    assert (epochs[0] != epochs[1]).any()
    assert (BatchOrder(rows, 5, seed=1).take(800, 500) == taken[800:1300]).all()


class NoScalars(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert operation is not torch.ops.aten._local_scalar_dense.default
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("vectorize", [True, False])
def test_no_step_reads_a_scalar_which_would_stall_a_gpu(vectorize):
    agents = make(agent={"vectorize": vectorize}).agents
    with NoScalars():
        losses = agents.train(2, proximal=0.1)
        with pytest.raises(AssertionError):
            losses[0].item()


def test_the_plain_path_is_an_ordinary_backward_and_step():
    """Reentrant checkpointing needs `backward()`, and a step hook must find the gradients."""
    training = make(model=own("Checkpointed"), agent={**ADAM, "vectorize": False}, rounds=1)
    agent, seen = training.agents.members[0], []
    agent.optimizer.register_step_pre_hook(
        lambda _, args, kwargs: seen.append((len(args), agent.model.last.weight.grad is not None))
    )
    run(training)
    assert seen == [(1, True)] * 10
