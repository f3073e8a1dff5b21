import pytest
import torch
from support.training import PRINCIPALS, make, run, thetas

from elmix.core.serialization import pack, unpack
from elmix.mixing.participation import favour_trained, sample_agents

ADAM = {"optimizer": {"_target_": "torch.optim.Adam", "eps": 1e-3}, "lr": 0.01}


def test_the_sample_is_seeded_and_in_time_reaches_everyone():
    samples = torch.stack([sample_agents(20, 0.25, 0, round) for round in range(1, 41)])
    assert (samples.sum(1) == 5).all() and samples.any(0).all()
    assert torch.equal(samples[2], sample_agents(20, 0.25, 0, 3))
    assert not torch.equal(samples[2], sample_agents(20, 0.25, 1, 3))
    assert sample_agents(3, 0.01, 0, 1).sum() == 1


def test_fedavg_gives_everyone_the_mean_of_the_sample_and_local_leaves_the_rest_alone():
    local, fedavg = (make(principal=p, participation=0.5, rounds=1) for p in ("local", "fedavg"))
    start, chosen = thetas(local), sample_agents(6, 0.5, 0, 1)
    (record,) = run(local)
    run(fedavg)
    assert [loss is not None for loss in record.train_loss] == chosen.tolist()
    assert (thetas(local) != start).any(1).tolist() == chosen.tolist()
    assert record.left_out == []
    torch.testing.assert_close(thetas(fedavg), thetas(local)[chosen].mean(0).expand_as(start))


def test_resting_peers_do_not_hand_a_site_to_agents_that_were_shut_out():
    p = torch.tensor([[0.5, 0.5, 1e-8], [0.5, 0.5, 1e-8], [0, 0, 1]], dtype=torch.float64)
    mixed = favour_trained(p / p.sum(1, keepdim=True), torch.tensor([False, False, True]))
    assert mixed[:2, 2].max() < 1e-6
    assert mixed.sum(1).tolist() == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("principal", PRINCIPALS)
def test_every_principal_learns_from_a_quarter_of_the_sites(principal):
    training = make(principal=principal, agents=8, participation=0.25, rounds=16)
    untrained = sum(training.evaluator.evaluate(100).test) / 8
    run(training)
    assert training.finish().test < 0.6 * untrained


@pytest.mark.parametrize("agent", [{}, ADAM])
def test_a_sample_steps_together_as_it_does_one_by_one_and_resumes_exactly(agent):
    def started(rounds, vectorize=True):
        own = {**agent, "vectorize": vectorize, "proximal": 0.1}
        return make(principal="kernel", participation=0.5, rounds=rounds, agent=own)

    whole, plain, first, second = started(4), started(4, False), started(2), started(4)
    run(whole), run(plain), run(first)
    second.restore(2, *unpack(pack((first.agent_states(), first.principal_state()))))
    run(second)
    torch.testing.assert_close(thetas(whole), thetas(plain), atol=2e-5, rtol=1e-4)
    assert torch.equal(thetas(second), thetas(whole))
