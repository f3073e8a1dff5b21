"""`agent.shared_steps`, `agent.local` and `agent.scheduler`, with ordinary models."""

import pytest
import torch
from support.training import make, own, run, thetas

import elmix
from elmix.core.serialization import pack, unpack

ADAM = {"optimizer": {"_target_": "torch.optim.Adam"}, "lr": 0.01}
HALVING = {"_target_": "torch.optim.lr_scheduler.StepLR", "step_size": 3, "gamma": 0.5}


def test_shared_steps_are_those_of_one_optimiser_on_the_pooled_rows():
    agent = {**ADAM, "shared_steps": 4, "batch_size": None, "clip_norm": None, "scheduler": HALVING}
    training = make(data=own("unequal"), model="linear", principal="fedavg", agent=agent)
    pooled = torch.nn.Linear(3, 1)
    pooled.load_state_dict(training.models()["0"][1].state_dict())
    x, y = (torch.cat([getattr(s.train, part) for s in training.federation.sites]) for part in "xy")
    optimizer = torch.optim.Adam(pooled.parameters(), lr=0.01)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 3, 0.5)
    for _ in range(3 * 4):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(pooled(x), y).backward()
        optimizer.step(), scheduler.step()
    run(training)
    expected = torch.cat([pooled.weight.flatten(), pooled.bias]).detach()
    torch.testing.assert_close(thetas(training), expected.expand(5, -1))


@pytest.mark.parametrize("vectorize", [True, False])
def test_a_schedule_sets_the_rate_of_each_local_step(vectorize):
    def moved(rounds, **agent):
        agent |= {"local_steps": 3, "batch_size": None, "lr": 1e-4, "vectorize": vectorize}
        training = make(principal="local", model="linear", rounds=rounds, agent=agent)
        start = thetas(training)
        run(training)
        return thetas(training) - start

    torch.testing.assert_close(moved(2, scheduler=HALVING), 1.5 * moved(1), rtol=0.02, atol=1e-6)


@pytest.mark.parametrize("agent", [{}, {"vectorize": False}, {"shared_steps": 5, **ADAM}])
@pytest.mark.parametrize("principal", ["fedavg", "heldout"])
def test_local_parameters_train_and_are_never_mixed(principal, agent):
    training = make(principal=principal, agent={**agent, "local": "3"}, heldout_at="sites")
    start = training.models()["0"][3].weight.clone()
    run(training)
    first, second, *_ = training.models().values()
    assert not torch.equal(first[3].weight, start)
    assert not torch.allclose(first[3].weight, second[3].weight, atol=1e-3)
    assert [slot.name for slot in training.agents.flat.blocks[0].slots] == ["1.weight", "1.bias"]
    if principal == "fedavg":
        torch.testing.assert_close(first[1].weight, second[1].weight)


@pytest.mark.parametrize("principal", ["heldout", "local"])
@pytest.mark.parametrize("model", ["mlp", own("Awkward")])
def test_shared_steps_resume_exactly(model, principal):
    local = "3" if model == "mlp" else "head"
    agent = {**ADAM, "shared_steps": 3, "local_steps": 2, "local": local, "scheduler": HALVING}
    settings = {"model": model, "principal": principal, "agent": agent, "participation": 0.7}
    whole, first, second = (make(**settings, rounds=4, stop={"keep_best": True}) for _ in range(3))
    run(whole), first.step(), first.step()
    second.restore(2, *unpack(pack((first.agent_states(), first.principal_state()))))
    run(second)
    assert second.finish() == whole.finish()
    assert torch.equal(thetas(second), thetas(whole))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"agent": {"local": ["haed.*"]}}, '"haed.*" matches none of "1.weight"'),
        ({"agent": {"local": ["*"]}}, "leaves no parameter to mix"),
        ({"agent": {"shared_steps": 2}, "principal": "median"}, "has no P"),
        (
            {"agent": {"shared_steps": 2, "optimizer": {"_target_": "torch.optim.LBFGS"}}},
            "needs one of the optimisers",
        ),
        (
            {"agent": {"scheduler": {"_target_": "torch.optim.lr_scheduler.ReduceLROnPlateau"}}},
            "needs no metric",
        ),
    ],
)
def test_bad_set_ups_name_their_cause(settings, cause):
    with pytest.raises(elmix.InputError) as caught:
        make(**settings)
    assert cause in str(caught.value)
