import logging

import pytest
import torch
from scipy.optimize import minimize
from support.training import PRINCIPALS, make, own, run, thetas

import elmix
from elmix.commands.compose import compose_config
from elmix.config.components import choose
from elmix.distributed.group import Group
from elmix.training.loop import Training


def paper_mixing(w, r):
    """(3.5) as printed, over P and β, by a general solver."""
    k = len(r)
    r = ((r - r.mean()) / r.std()).numpy()

    def restrictions(v):
        p, mu, sigma2 = v[:-2].reshape(k, k), v[-2], v[-1]
        return [*(p.sum(1) - 1), *(p @ (r - mu)), *(p @ ((r - mu) ** 2 - sigma2))]

    weights = w.flatten()
    found = minimize(
        lambda v: -(weights * torch.from_numpy(v[:-2]).log()).sum().item(),
        [1 / k] * k**2 + [0, r.var()],
        jac=lambda v: [*(-weights.numpy() / v[:-2]), 0, 0],
        bounds=[(1e-9, 1)] * k**2 + [(None, None)] * 2,
        constraints={"type": "eq", "fun": restrictions},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return torch.from_numpy(found.x[:-2]).view(k, k), -found.fun


def test_the_paper_experiment_follows_the_equations():
    overrides = ["experiment=paper", "data=synthetic", "model=linear", "agents=5", "log.every=1"]
    training = Training(compose_config([*overrides, "kernel.bandwidth=0.3"]), Group())
    federation, gamma = training.federation, training.config.agent.lr

    def design(x):
        return torch.nn.functional.pad(x.double(), (0, 1), value=1.0)

    s = federation.side.values
    psi = torch.exp(-(((s - s.T) / 0.3) ** 2) / 2)
    w = psi / psi.sum(1, keepdim=True)  # (3.3)
    aggregates = thetas(training).double()
    assert (aggregates == aggregates[0]).all()
    probes = set()
    for round in range(1, 5):
        theta = []
        for site, start in zip(federation.sites, aggregates, strict=True):
            x, y = design(site.train.x), site.train.y[:, 0].double()
            theta.append(start - gamma * 2 * x.T @ (x @ start - y) / len(y))  # (3.1)
        theta = torch.stack(theta)
        row = training.mixing.principal.rows(round)
        probes.add(row.item())
        probe = federation.heldout.rows.take(row)
        p, likelihood = paper_mixing(w, probe.y[0] - theta @ design(probe.x)[0])
        aggregates = p @ theta  # (3.11)

        record = training.step()
        torch.testing.assert_close(torch.tensor(record.mixing).double(), p, atol=1e-4, rtol=0)
        torch.testing.assert_close(thetas(training).double(), aggregates, atol=1e-5, rtol=0)
        assert record.log_likelihood == pytest.approx(likelihood, abs=1e-4)
    assert len(probes) == 4
    assert (p - p[0]).abs().max() > 0.05, "the case must not reduce to plain averaging"


@pytest.mark.parametrize("agents", [4, 8])
def test_the_paper_experiment_learns_the_digits(agents):
    training = Training(compose_config(["experiment=paper", f"agents={agents}"]), Group())
    run(training)
    assert training.finish().test < 0.15


def test_a_fixed_probe_stays():
    principal = make(principal=choose("principal", "moments", probe="fixed")).mixing.principal
    assert len({principal.rows(round).item() for round in range(1, 9)}) == 1


def test_without_side_information_moments_is_plain_averaging_and_says_so(caplog):
    with caplog.at_level(logging.INFO):
        training = make(data=choose("data", "digits", split="even"))
    assert "uniform" in caplog.text and "plain average" in caplog.text
    torch.testing.assert_close(torch.tensor(run(training)[-1].mixing), torch.full((6, 6), 1 / 6))


def test_a_constant_likelihood_stops_only_a_settled_run():
    agent = {"batch_size": None, "local_steps": 1, "lr": 0.1}
    data = choose("data", "synthetic", variation=0, noise=0)
    training = make(agents=2, model="linear", agent=agent, data=data, rounds=500)
    records = run(training)
    assert records[0].log_likelihood == pytest.approx(records[1].log_likelihood)
    summary = training.finish()
    assert (summary.stop_reason, summary.rounds) == ("settled", len(records))
    assert summary.test < 1e-6


def test_a_moving_likelihood_does_not_stop():
    training = make(agent={"lr": 1e-7}, rounds=12, stop={"tolerance": 1e-4, "patience": 2})
    assert len(run(training)) == 12


@pytest.mark.parametrize("exchange", ["all_gather", "sharded"])
@pytest.mark.parametrize("principal", PRINCIPALS)
def test_a_nan_agent_is_left_out_and_named(principal, exchange, caplog):
    corrupt = {"sites": ["2"], "updates": "nan", "from_round": 2}
    training = make(principal=principal, exchange=exchange, corrupt=corrupt)
    assert [record.left_out for record in run(training)] == [[], ["2"], ["2"]]
    summary = training.finish()
    assert thetas(training).isfinite().all()
    assert [site.rounds_left_out for site in summary.sites.values()] == [0, 0, 2, 0, 0, 0]
    assert caplog.text.count('site "2" is left out') == 1


@pytest.mark.parametrize("sites", [["1"], ["0", "1", "2", "3"]])
def test_absurd_updates_are_left_out_even_in_a_majority(sites):
    corrupt = {"sites": sites, "updates": "reversed", "scale": 1e4}
    training = make(principal="fedavg", corrupt=corrupt)
    assert run(training)[0].left_out == sites
    assert thetas(training).abs().max() < 5


def test_an_agent_recovers_with_clean_momentum_and_buffers():
    agent = {"optimizer": {"_target_": "torch.optim.Adam"}, "lr": 0.01, "buffers": "local"}
    training = make(model=own("Awkward"), agent=agent)
    training.models()["3"].first.weight.data.fill_(torch.nan)
    training.models()["3"].norm.running_mean.fill_(torch.nan)
    assert [record.left_out for record in run(training)] == [["3"], [], []]


@pytest.mark.parametrize("clip_norm", [None, 5.0])
@pytest.mark.parametrize("principal", ["moments", "fedavg"])
def test_all_agents_diverging_is_an_error_with_advice(principal, clip_norm):
    training = make(principal=principal, agent={"lr": 100, "clip_norm": clip_norm}, rounds=30)
    with pytest.raises(elmix.Diverged, match=r"agent\.lr"):
        run(training)


def test_closing_steps_follow_the_last_mix_and_are_undone_where_they_diverge():
    training = make(principal="fedavg", agent={"finetune_steps": 4, "vectorize": False})
    run(training)
    aggregate = thetas(training)[0]
    training.federation.sites[1].train.y.fill_(torch.nan)
    summary = training.finish()
    assert [site.finetune_steps for site in summary.sites.values()] == [4, 0, 4, 4, 4, 4]
    assert (thetas(training) == aggregate).all(1).tolist() == [False, True] + [False] * 4


@pytest.mark.parametrize(("variation", "rounds", "warned"), [(1.0, 20, True), (0.0, 1, False)])
def test_harm_from_mixing_is_reported_but_too_little_training_is_not(variation, rounds, warned):
    training = make(data=choose("data", "synthetic", variation=variation), rounds=rounds)
    run(training)
    before = thetas(training)
    assert any("principal=heldout" in text for text in training.finish().warnings) == warned
    assert torch.equal(thetas(training), before)


def test_wrong_labels_spare_other_sites_and_all_test_rows():
    clean, spoilt = make().federation, make(corrupt={"sites": [1], "labels": True}).federation
    for number, (a, b) in enumerate(zip(clean.sites, spoilt.sites, strict=True)):
        assert torch.equal(a.test.y, b.test.y)
        assert torch.equal(b.train.y, -a.train.y if number == 1 else a.train.y)
    assert torch.equal(
        (clean.heldout.rows.y != spoilt.heldout.rows.y)[:, 0], clean.heldout.sites == 1
    )


def test_a_reversed_update_goes_four_times_the_other_way():
    honest = make(principal="local", rounds=1)
    start = thetas(honest)
    spoilt = make(principal="local", rounds=1, corrupt={"sites": [0], "updates": "reversed"})
    run(honest), run(spoilt)
    factors = torch.tensor([-4.0, 1, 1, 1, 1, 1])[:, None]
    torch.testing.assert_close(thetas(spoilt) - start, factors * (thetas(honest) - start))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"corrupt": {"sites": ["9"], "labels": True}}, 'no site "9"'),
        ({"data": choose("data", "synthetic", heldout_share=0)}, "needs held-out rows"),
        ({"model": "cnn"}, "needs images"),
        ({"model": {"_target_": "nowhere.Net"}}, 'cannot import "nowhere.Net"'),
        ({"model": own("Awkward", depth=2)}, "unexpected keyword argument 'depth'"),
        ({"model": own("Awkward", outputs=3)}, r"output has shape \(3,\)"),
        ({"data": "digits", "agents": 700}, "enough for 599 sites"),
    ],
)
def test_bad_set_ups_name_their_cause(settings, cause):
    with pytest.raises(elmix.InputError, match=cause):
        make(**settings)
