"""Rows at different sites that share a day which no column names."""

import numpy as np
import pandas as pd
import pytest
import torch

import elmix
from elmix.distributed.group import Group
from elmix.evaluation.dependence import CLEAR, WARNING, link_score
from elmix.federation.sums import Sums

pytestmark = pytest.mark.usefixtures("no_report")

SITES, DAYS, INPUTS = 10, 120, 6


def weather(seed, shared=True):
    """The inputs all but name the day, and the day's luck is most of the noise."""
    generator = np.random.default_rng(seed)
    site, day = np.divmod(np.arange(SITES * DAYS), DAYS)
    day = day if shared else np.arange(len(day))
    x = generator.normal(size=(day.max() + 1, INPUTS))[day]
    x += 0.1 * generator.normal(size=x.shape)
    y = x[:, 0] + generator.normal(size=day.max() + 1)[day] + 0.2 * generator.normal(size=len(x))
    return pd.DataFrame(x).add_prefix("x").assign(site=[f"s{n}" for n in site], day=day, y=y)


def score(rows, halves, seed):
    sites = []
    for _, own in rows.assign(half=halves).groupby("site"):
        x = own.filter(like="x") - own.filter(like="x").mean()
        sides = [own.half == half for half in (0, 1)]
        sites.append(
            [(torch.tensor(x[s].values), torch.tensor(own[["y"]][s].values)) for s in sides]
        )
    return link_score(sites, INPUTS, Sums(Group()), seed)


def at_random(rows, seed):
    return np.random.default_rng(seed).integers(2, size=len(rows))


def test_the_score_is_standard_normal_on_independent_rows():
    tables = [weather(seed, shared=False) for seed in range(20)]
    scores = [score(rows, at_random(rows, n), n) for n, rows in enumerate(tables)]
    assert abs(np.mean(scores)) < 0.6 and 0.6 < np.std(scores) < 1.4


@pytest.mark.parametrize("seed", range(3))
def test_only_days_that_the_folds_cut_through_count(seed):
    rows = weather(seed)
    assert score(rows, at_random(rows, seed), seed) > CLEAR > score(rows, rows.day % 2, seed)


def test_a_run_on_hidden_days_claims_no_gain_and_leans_on_the_sites_own_models():
    rows, fresh = (weather(seed).drop(columns="day") for seed in (0, 1))
    short = {"rounds": 1, "agent": {"shared_steps": 150}, "data": {"refit": False}}
    run = elmix.fit(rows, target="y", site="site", out=False, **short)
    summary = run.summary
    assert WARNING in summary.warnings and summary.test < 0.8 * summary.verdict.alone
    assert summary.verdict.finding is None and "cannot tell" in summary.verdict.sentence
    assert all(site.own_share >= 0.5 for site in summary.sites.values())
    found = run.predict(fresh.drop(columns="y"), interval=0.9)
    assert fresh.y.between(found.lower.to_numpy(), found.upper.to_numpy()).mean() > 0.8


def test_naming_the_day_ends_the_warning():
    short = {"rounds": 1, "agent": {"shared_steps": 2}, "data": {"refit": False}}
    run = elmix.fit(weather(0), target="y", site="site", group="day", out=False, **short)
    assert WARNING not in run.summary.warnings
