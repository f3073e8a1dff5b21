import pytest
from support.training import make, run

import elmix
from elmix.config.components import choose
from elmix.core.serialization import pack, unpack

# Few noisy rows and many inputs, so the held-out loss soon rises.
OVERFITS = {
    "data": choose("data", "synthetic", rows=60, features=30, noise=1, heldout_share=0.3),
    "agent": {"lr": 0.03},
    "log": {"every": 1},
    "rounds": 25,
}


def test_the_best_round_is_kept():
    training = make(**OVERFITS, principal="fedavg", stop={"keep_best": True})
    losses = [record.evaluation.heldout_loss for record in run(training)]
    summary = training.finish()
    assert summary.best_round < 15 and summary.rounds == 25
    assert summary.heldout_loss == pytest.approx(losses[summary.best_round - 1])
    assert summary.heldout_loss < 1.01 * min(losses) < 0.95 * losses[-1]


def test_sites_that_never_mix_each_keep_their_own_best_round():
    training = make(**OVERFITS, principal="local", stop={"keep_best": True})
    by_round = [record.evaluation.heldout for record in run(training)]
    least = [min(losses) for losses in zip(*by_round, strict=True)]
    assert training.finish().heldout_loss == pytest.approx(sum(least) / 6)


def test_a_run_stops_once_it_no_longer_gains_and_stays_stopped():
    settings = {**OVERFITS, "principal": "fedavg", "stop": {"keep_best": True, "no_gain": 3}}
    training, again = make(**settings), make(**settings)
    run(training)
    again.restore(
        training.round, *unpack(pack((training.agent_states(), training.principal_state())))
    )
    summary = training.finish()
    assert (summary.stop_reason, summary.rounds) == ("no_gain", summary.best_round + 3)
    assert again.done and again.finish() == summary


def test_choosing_a_round_needs_held_out_rows():
    data = choose("data", "synthetic", heldout_share=0)
    with pytest.raises(elmix.InputError, match="need held-out rows"):
        make(data=data, principal="fedavg", stop={"no_gain": 2})
