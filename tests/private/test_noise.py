import random

import numpy as np
import pytest
import torch
from scipy import stats
from support.noise import seed_noise

from elmix.private.noise import discrete_gaussian


@pytest.mark.parametrize("deviation", [1, 1.41, 1.42, 5.5])
def test_each_integer_has_its_probability(monkeypatch, deviation):
    seed_noise(monkeypatch)
    drawn, reach = discrete_gaussian(deviation, 200_000), int(4 * deviation)
    expected = np.exp(-((np.arange(-reach, reach + 1) / deviation) ** 2) / 2)
    counts = np.bincount(drawn[abs(drawn) <= reach] + reach)
    assert stats.chisquare(counts, expected / expected.sum() * counts.sum()).pvalue > 0.001


def test_large_noise_is_gaussian_and_fills_its_lowest_bits(monkeypatch):
    seed_noise(monkeypatch)
    drawn = discrete_gaussian(3e14, 200_000)
    assert drawn.dtype == np.int64 and len(drawn) == 200_000
    assert stats.kstest(drawn / 3e14, "norm").pvalue > 0.001
    assert stats.chisquare(np.bincount(drawn % 256)).pvalue > 0.001


def test_no_seed_repeats_it():
    def drawn():
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        return discrete_gaussian(1e9, 4)

    assert (drawn() != drawn()).any()
