"""The benchmark must compare like with like."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from support.training import make, run, thetas

from elmix.config.components import choose


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("bench_quality")


def test_baselines_train_on_the_rows_that_heldout_gives_up(bench):
    federation = bench.load("digits rotated", None, 0, True)
    merged = bench.with_heldout_as_training(federation)
    assert federation.heldout.sites.bincount().tolist() == [10] * 16
    for ours, theirs in zip(federation.sites, merged.sites, strict=True):
        assert (len(ours.train), len(theirs.train)) == (60, 70)
        assert torch.equal(ours.test.x, theirs.test.x)
    assert bench.with_site_as_features(merged).task.input_shape == (64 + 16 + 1,)


@pytest.mark.parametrize(
    ("principal", "ending", "steps"), [("fedavg", "0.4", 20), ("heldout", "0.0", 0)]
)
def test_its_errors_are_those_of_a_plain_run(bench, principal, ending, steps):
    scenario, method = bench.Scenario("digits even"), bench.Method(principal, 0.1)
    federation = bench.load(scenario.data, None, 0, False)
    errors = bench.test_errors(scenario, federation, method, 0, 5)
    if principal == "fedavg":
        federation = bench.with_heldout_as_training(federation)
        bench._offered.append(federation)
    data = (
        {"_target_": "bench_quality.offered"} if steps else choose("data", "digits", split="even")
    )
    training = make(
        data=data, principal=principal, rounds=5, agent={"lr": 0.1, "finetune_steps": steps}
    )
    run(training)
    assert errors[ending] == pytest.approx(training.finish().test)


def test_regret_is_against_the_best_baseline_of_each_scenario(bench):
    errors = np.array([[2, 4, 8, np.inf, 1], [9, 9, 3, 9, 6]])[..., None]
    regrets = bench.regrets(errors, [*bench.BASELINES, "heldout"])[:, -1]
    assert regrets.tolist() == [0.5, 2] and bench.geometric_mean(regrets) == pytest.approx(1)


def rival(bench, name, *arguments):
    def start(agent):
        return make(data="digits", principal="fedavg", agent={"lr": 0.1, **agent})

    method = getattr(bench, name)(start, *arguments)
    for number in (1, 2, 3):
        method.round(number)
    return method.training


def test_fedrep_shares_the_body_alone(bench):
    first, second, *_ = rival(bench, "FedRep", bench.HEAD).models().values()
    assert torch.equal(first[1].weight, second[1].weight)
    assert not torch.allclose(first[3].weight, second[3].weight)


def test_ditto_is_local_training_with_a_pull_to_the_average(bench):
    local = make(data="digits", principal="local", agent={"lr": 0.1})
    run(local)
    free, pulled = (thetas(rival(bench, "Ditto", pull)) for pull in (0.0, 3.0))
    torch.testing.assert_close(free, thetas(local))
    assert pulled.var(0).sum() < free.var(0).sum() / 2
