import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from support.ranks import join, run_ranks
from support.training import make, own, run, thetas

from elmix.agents.agent import Agent
from elmix.algorithms.closing_shares import SHARES, closing_shares
from elmix.config.components import choose


def closed(group=None, **settings):
    """The training, its summary, and its parameters before the closing steps."""
    training = make(group, **{"principal": "heldout", "rounds": 5, **settings})
    run(training)
    before = thetas(training)
    return training, training.finish(), before


def steps_of(summary):
    return [site.finetune_steps for site in summary.sites.values()]


def shares_of(tuned, rows):
    """Each site's loss goes from 1 to `tuned` in a straight line."""
    losses = [[end and 1 + share * (end - 1) for end in tuned] for share in SHARES]
    return closing_shares(losses, np.array(rows), np.ones(len(rows)), in_nats=True)


def test_equal_losses_give_every_share_the_same_weight():
    shares = closing_shares([[1.0]] * len(SHARES), np.array([10]), np.ones(1), in_nats=False)
    assert shares.tolist() == pytest.approx([np.mean(SHARES)])


def test_a_site_with_much_to_lose_chooses_for_itself_and_those_without_rows_follow():
    shares = shares_of([0.9] * 4 + [5.0, None], [200] * 5 + [0])
    assert shares[4] < 0.01
    assert shares_of([0.5, 0.5, None], [200, 200, 0]).tolist() == pytest.approx([1, 1, 1])
    assert shares_of([0.5, float("nan")], [200, 200]).tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("lie", [1e25, -1e25, 1e308, float("nan")])
def test_no_site_chooses_for_all_whatever_it_reports(lie):
    assert shares_of([lie] + [0.5] * 4, [256] + [20] * 4)[1:].min() > 0.99
    assert shares_of([lie] + [1.5] * 4, [256] + [20] * 4)[1:].max() < 0.01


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


def rows_trained_on(training):
    """From now on, collects the first input of every row in the agents' batches."""
    seen, loss = set(), Agent.loss
    for agent in training.agents.members:
        agent.loss = lambda batch, agent=agent: (
            seen.update(batch.x[:, 0].tolist()) or loss(agent, batch)
        )
    return seen


@pytest.mark.parametrize("at", ["principal", "sites"])
@pytest.mark.parametrize("data", ["synthetic", own("sites")], ids=["built in", "own"])
def test_held_out_rows_train_at_the_very_end_and_test_rows_never(data, at):
    agent = {"vectorize": False, "batch_size": None}
    training = make(principal="heldout", rounds=10, data=data, heldout_at=at, agent=agent)
    sites, seen = training.federation.sites, rows_trained_on(training)
    held = [training.federation.heldout.rows] if at == "principal" else [s.heldout for s in sites]
    held = {value for rows in held for value in rows.x[:, 0].tolist()}
    tests = {v for s in sites for v in s.test.take(torch.arange(len(s.test))).x[:, 0].tolist()}
    run(training)
    assert seen and not seen & held
    training.finish()
    assert held <= seen and not seen & tests


@pytest.mark.parametrize("at", ["principal", "sites"])
def test_the_held_out_loss_is_that_of_models_that_have_not_seen_those_rows(at):
    def outcome(closing, spoilt=None):
        principal = choose("principal", "heldout", closing=closing)
        training = make(principal=principal, rounds=10, heldout_at=at)
        for agent in training.agents.members:
            rows = agent.site.split_off
            agent.site = replace(agent.site, split_off=spoilt and replace(rows, y=spoilt * rows.y))
        run(training)
        return training.finish()

    unused, used, spoilt = outcome(0.3), outcome(0.4, 1), outcome(0.4, -5)
    assert unused.heldout_loss == used.heldout_loss == spoilt.heldout_loss
    assert spoilt.test > 2 * used.test


@pytest.mark.parametrize(("share", "rounds", "tuning"), [(1.0, 2, 6), (0.5, 4, 4), (0.0, 6, 2)])
def test_steps_that_fine_tuning_does_not_earn_go_to_rounds(monkeypatch, share, rounds, tuning):
    def chosen(losses, rows, *_):
        return np.full(len(rows), share)

    monkeypatch.setattr("elmix.algorithms.closing.closing_shares", chosen)
    training, mixed = make(principal="heldout", rounds=20), []
    run(training)
    mixing, mix = training.algorithm.mixing, training.algorithm.mixing.mix
    mixing.mix = lambda number, **options: mixed.append(number) or mix(number, **options)
    kept = steps_of(training.finish())
    assert len(mixed) == rounds
    assert set(kept) == {share * tuning * training.config.agent.local_steps}


def test_the_best_round_is_followed_by_no_further_rounds():
    agent, stop = {"vectorize": False}, {"keep_best": True}
    training = make(principal="heldout", rounds=10, agent=agent, stop=stop)
    seen = rows_trained_on(training)
    run(training), training.finish()
    assert not seen & set(training.federation.heldout.rows.x[:, 0].tolist())


def test_an_agent_that_breaks_in_the_closing_rounds_spoils_no_other():
    corrupt = {"sites": ["2"], "updates": "nan", "from_round": 11}
    training, summary, _ = closed(rounds=10, corrupt=corrupt)
    assert thetas(training).isfinite().all()
    assert summary.test < 1.5 * closed(rounds=10)[1].test


def test_ranks_with_sharded_exchange_close_as_one_process_does(tmp_path):
    run_ranks(2, __file__, tmp_path)
    training, _, _ = closed(agents=5, data="digits", rounds=7)
    together = torch.cat([torch.load(tmp_path / f"{rank}.pt") for rank in range(2)])
    torch.testing.assert_close(together, thetas(training), atol=2e-3, rtol=0)


if __name__ == "__main__":
    group = join()
    training, _, _ = closed(group, agents=5, data="digits", rounds=7, exchange="sharded")
    torch.save(thetas(training), f"{sys.argv[1]}/{group.rank}.pt")
