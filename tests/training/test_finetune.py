import sys

import numpy as np
import pytest
import torch
from support.ranks import join, run_ranks
from support.training import make, own, run, thetas

from elmix.algorithms.closing_weights import CheckpointWeights, checkpoint_steps
from elmix.config.components import choose


def closed(group=None, **settings):
    """The training, its summary, and its parameters before the closing steps."""
    training = make(group, **{"principal": "heldout", "rounds": 5, **settings})
    run(training)
    before = thetas(training)
    return training, training.finish(), before


def steps_of(summary):
    return [site.finetune_steps for site in summary.sites.values()]


def test_checkpoints_double_up_to_the_most():
    assert [checkpoint_steps(most) for most in (1, 3, 20)] == [[1], [3], [2, 5, 10, 20]]


def test_equal_losses_give_every_checkpoint_the_same_weight():
    weights = CheckpointWeights([1.0], np.array([10]), np.ones(1), in_nats=False)
    assert [weights.add([1.0])[0].item() for _ in range(3)] == pytest.approx([1 / 2, 1 / 3, 1 / 4])


def test_each_site_chooses_and_those_without_rows_follow():
    weights = CheckpointWeights(
        [1.0] * 4 + [None], np.array([200] * 4 + [0]), np.ones(5), in_nats=True
    )
    shares, go_on = weights.add([0.9, 0.9, 1.3, float("nan"), None])
    assert shares.tolist() == pytest.approx([1, 1, 0, 0, 0], abs=0.01) and go_on
    weights = CheckpointWeights([1.0, None], np.array([200, 0]), np.ones(2), in_nats=False)
    assert weights.add([0.5, None])[0].tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("lie", [1e25, -1e25, 1e308, float("nan")])
def test_no_site_chooses_for_all_whatever_it_reports(lie):
    weights = CheckpointWeights([1.0] * 5, np.array([256] + [20] * 4), np.ones(5), in_nats=True)
    assert weights.add([lie] + [0.5] * 4)[0][1:].min() > 0.99
    assert weights.add([lie] + [1.5] * 4)[0][1:].max() < 0.01


def test_fine_tuning_ends_when_steps_only_harm():
    weights = CheckpointWeights([1.0], np.array([50]), np.ones(1), in_nats=False)
    assert [weights.add([loss])[1] for loss in (2.0, 3.0)] == [True, False]


def test_closing_steps_are_kept_where_they_help():
    data = choose("data", "synthetic", rows=300)
    slow = {"data": data, "agent": {"lr": 0.005}}
    _, summary, _ = closed(**slow)
    training, plain, before = closed(principal=choose("principal", "heldout", closing=0), **slow)
    assert torch.equal(thetas(training), before) and steps_of(plain) == [0] * 6
    assert all(10 < steps <= 20 for steps in steps_of(summary))
    assert summary.test < 0.9 * plain.test


def test_steps_that_break_a_model_leave_its_aggregate():
    training = make(principal="heldout")
    run(training)
    before = thetas(training)
    train = training.agents.train

    def break_the_first(steps):
        train(steps)
        training.agents.flat.blocks[0].values[0] = torch.nan

    training.agents.train = break_the_first
    assert steps_of(training.finish())[0] == 0
    assert torch.equal(thetas(training)[0], before[0])
    assert thetas(training).isfinite().all() and not torch.equal(thetas(training), before)


@pytest.mark.parametrize("principal", ["heldout", "local"])
def test_finetune_steps_are_taken_as_given(principal):
    training, summary, _ = closed(principal=principal, agent={"finetune_steps": 7})
    twin = make(principal=principal, rounds=5)
    run(twin)
    twin.agents.train(7)
    assert steps_of(summary) == [7] * 6
    assert torch.equal(thetas(training), thetas(twin))


def test_closing_follows_the_users_own_loss_and_local_buffers():
    agent = {"loss": own("absolute_error"), "buffers": "local", "lr": 0.01}
    settings = {"data": own("sites"), "model": own("Awkward"), "agent": agent}
    _, summary, _ = closed(**settings)
    _, plain, _ = closed(principal=choose("principal", "heldout", closing=0), **settings)
    assert summary.heldout_loss < plain.heldout_loss


def test_ranks_with_sharded_exchange_close_as_one_process_does(tmp_path):
    run_ranks(2, __file__, tmp_path)
    training, _, _ = closed(agents=5, data="digits")
    together = torch.cat([torch.load(tmp_path / f"{rank}.pt") for rank in range(2)])
    torch.testing.assert_close(together, thetas(training), atol=2e-3, rtol=0)


if __name__ == "__main__":
    group = join()
    training, _, _ = closed(group, agents=5, data="digits", exchange="sharded")
    torch.save(thetas(training), f"{sys.argv[1]}/{group.rank}.pt")
