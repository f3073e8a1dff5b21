"""Stand-ins for the secure noise, which no seed can repeat."""

import numpy as np

from elmix.private import noise, noised


def seed_noise(monkeypatch, seed=0):
    monkeypatch.setattr(noise, "urandom", np.random.default_rng(seed).bytes)


def silence_noise(monkeypatch):
    monkeypatch.setattr(noised, "discrete_gaussian", lambda _, count: np.zeros(count, np.int64))
