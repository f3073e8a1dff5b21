"""The audit must catch each planted bug, and accuse no sound run."""

import importlib
from pathlib import Path

import pytest
from support.noise import seed_noise


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    seed_noise(monkeypatch)
    return importlib.import_module("bench_audit")


def test_it_catches_a_missing_clip_and_passes_the_real_one(bench):
    assert bench.audit(1, 7, "no clip")[0] > 1 > bench.audit(1, 7)[0]


def test_chance_proves_nothing_and_many_guesses_approach_the_truth(bench):
    assert bench.lower_bound([50, 50], 100) == bench.lower_bound([100, 0], 100) == 0
    wrong = round(10**6 * bench.norm.cdf(-bench.mu_for(4, bench.DELTA) / 2))
    assert 3.9 < bench.lower_bound([wrong, wrong], 10**6) < 4
