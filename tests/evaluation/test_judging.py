"""The verdict's interval, on made-up predictions whose true errors are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.metrics import brier_score_loss

from elmix.distributed.group import Group
from elmix.evaluation.gain import Comparison
from elmix.evaluation.judging import judge_all, judge_own
from elmix.families.base import IGNORED, Coding
from elmix.families.classes import Classes
from elmix.families.numbers import Numbers
from elmix.federation.sums import Sums

RUNS = 300
MOST = 0.05  # of false claims, where a test at the interval's level would make 2.5%
LEAST = 0.91  # coverage: 0.95, less three standard errors of this simulation


def rule_of(family, train):
    train = torch.as_tensor(train)
    return family.scoring_rule([(train, torch.ones(len(train), dtype=torch.float64))])


def compared(family, train, targets, joined, alone, keys=None):
    rule, count = rule_of(family, train), len(targets)
    rows = rule.compare(*map(torch.as_tensor, (joined, alone, targets))).numpy()
    variances = rows[:, 3:] * rule.noise(means := rows[:, :3].mean(0))
    luck = rule.spread(means) / (len(train) - 1)
    return Comparison(rows[:, :3], variances, np.full(count, 1 / count), keys, luck)


def of_numbers(*columns, keys=None):
    return compared(Numbers(), *(column[:, None] for column in columns), keys)


def of_chances(train, targets, *chances, keys=None):
    logits = (np.log(np.stack([1 - p, p], 1)) for p in chances)
    return compared(Classes(), train, targets, *logits, keys)


def layout(kind, site, rows):
    """Each row's key, and whether the sites share them."""
    if kind == "patients":
        return 1000 * site + np.arange(rows) // 5
    return np.arange(rows) if kind == "dates" else None


def with_signal(random, ratio, sizes, kind):
    """Both models are far better than guessing, and their true errors have this ratio."""
    sites, shared = [], random.normal(size=(2, max(sizes)))
    for site, rows in enumerate(sizes):
        keys, draw = layout(kind, site, rows), random.normal(size=(2, rows))
        if keys is not None:
            common = shared if kind == "dates" else random.normal(size=(2, rows))
            draw = 0.9 * common[:, keys % 1000] + np.sqrt(0.19) * draw
        scale, y = 1 + site % 3, 30 * random.normal(size=rows)
        alone, joined = draw[0], np.sqrt(ratio) * (0.8 * draw[0] + 0.6 * draw[1])
        train = 30 * random.normal(size=4 * rows)
        sites.append(of_numbers(train, y, y + scale * joined, y + scale * alone, keys=keys))
    return sites


def coverage(runs, truth):
    found = [judge_own(sites, Numbers.wording) for sites in runs]
    return np.mean([(v.low or -np.inf) <= truth <= v.high for v in found])


@pytest.mark.parametrize("ratio", [0.6, 1.0])
@pytest.mark.parametrize(
    ("sizes", "kind"),
    [([8, 40, 200], "rows"), ([6] * 8, "rows"), ([40] * 3, "patients"), ([15] * 6, "dates")],
)
def test_the_interval_holds_the_true_gain_about_95_times_in_100(sizes, kind, ratio):
    random = np.random.default_rng(0)
    runs = [with_signal(random, ratio, sizes, kind) for _ in range(RUNS)]
    assert LEAST <= coverage(runs, 1 - ratio) <= 0.995
    if kind != "rows":
        blind = [[replace(site, keys=None) for site in sites] for sites in runs]
        assert coverage(blind, 1 - ratio) < 0.85


def noise(random, kind, site):
    """Joining finds the true mean, which no site's few rows can. Alone is a poor model."""
    if kind in ("rare", "balanced"):
        chance = 0.02 if kind == "rare" else 0.5
        train, y = np.split((random.random(30) < chance).astype(np.int64), [24])
        return of_chances(train, y, np.full(6, chance), random.uniform(0.01, 0.99, 6))
    keys = np.arange(6) // 3 + 1000 * site if kind == "patients" else None
    values = random.normal(size=30) if keys is None else random.normal(size=10).repeat(3)
    train, y = np.split(np.exp(1.5 * values) - np.exp(1.125) if kind == "skewed" else values, [24])
    return of_numbers(train, y, np.zeros(6), 9 * random.normal(size=6), keys=keys)


@pytest.mark.parametrize("kind", ["normal", "skewed", "patients", "balanced", "rare"])
def test_on_noise_a_gain_is_seldom_claimed(kind):
    random = np.random.default_rng(0)
    sites = [noise(random, kind, site) for site in range(800)]
    runs = (random.choice(sites, 20, replace=False).tolist() for _ in range(RUNS))
    findings = np.array([judge_own(run, Numbers.wording).finding for run in runs])
    assert np.mean(findings != "guessing") <= MOST


def test_test_rows_that_lack_the_rare_class_do_not_favour_the_lower_forecast():
    train, y = np.arange(400) // 396, np.zeros(100, np.int64)
    site = of_chances(train, y, np.full(100, 0.001), np.full(100, 0.02))
    assert judge_own([site], Classes.wording).finding == "guessing"


def test_one_large_target_that_is_predicted_well_does_not_hide_a_good_model():
    random = np.random.default_rng(0)
    train, y = np.split(random.lognormal(0, 1.5, 500), [400])
    y[0] = 300
    joined, alone = y + random.normal(size=100), y + 3 * random.normal(size=100)
    assert judge_own([of_numbers(train, y, joined, alone)], Numbers.wording).finding == "gain"


def test_a_site_whose_model_is_the_one_trained_alone_gains_exactly_nothing():
    train, y, misses = np.random.default_rng(0).normal(size=(3, 50))
    site = of_numbers(train, y, y + misses / 9, y + misses / 9, keys=np.arange(50))
    found = judge_own([site, None, site], Numbers.wording)
    assert (found.gain, found.low, found.high) == (0, 0, 0)
    assert found.sentence.startswith("Joining made no difference; 0 of 2 sites gained. That leaves")


def test_one_sites_interval_is_students_on_the_means_of_its_groups():
    (site,) = with_signal(np.random.default_rng(0), 0.5, [40], "patients")
    site = replace(site, variances=0 * site.variances)
    joined, alone, _ = (site.errors / site.means).reshape(8, 5, 3).mean(1).T
    reach = stats.ttest_rel(joined, alone).confidence_interval().high
    found = judge_own([site], Numbers.wording)
    assert 1 - found.high == pytest.approx((1 - found.gain) * np.exp(-reach))


@pytest.mark.parametrize("classes", [2, 4])
def test_classes_are_judged_by_the_brier_score_against_their_frequencies(classes):
    random = np.random.default_rng(0)
    joined, alone = random.normal(size=(2, 50, classes))
    train, y = random.integers(classes - 1, size=20), random.integers(classes, size=50)
    naive = np.tile(np.bincount(train, minlength=classes) / 20, (50, 1))
    expected = [
        np.sum([brier_score_loss(y == n, p[:, n]) for n in range(classes == 2, classes)])
        for p in (special.softmax(joined, 1), special.softmax(alone, 1), naive)
    ]
    found = judge_own([compared(Classes(), train, y, joined, alone)], Classes.wording)
    assert [found.test, found.alone, found.naive] == pytest.approx(expected)
    assert found.score == "Brier score"


@pytest.mark.parametrize(("form", "naive"), [("binary", [0, 0.25]), ("classes", [0.25, 0.25])])
def test_each_label_of_a_row_has_its_own_frequency_but_positions_share_one(form, naive):
    train, logits = torch.tensor([[0, 1, 0], [0, 1, 1]]), torch.zeros(2, 2, 3)
    targets = torch.tensor([[0, 1, IGNORED], [IGNORED, IGNORED, 1]])
    rows = rule_of(Classes(Coding(form)), train).compare(logits, logits, targets)
    assert (rows[:, 0].tolist(), rows[:, 2].tolist()) == ([0.25, 0.25], naive)


class Watched(Sums):
    def __init__(self):
        super().__init__(Group(), totals_only=True)
        self.totals = {}

    def total(self, what, shares):
        self.totals[what] = super().total(what, shares)
        return self.totals[what]


def test_no_bucket_is_added_up_that_fewer_than_three_sites_have():
    *sites, last = with_signal(np.random.default_rng(0), 0.5, [30, 30, 10], "dates")
    judge_all([*sites, last], Numbers.wording, sums := Watched())
    crowds, pulls = sums.totals["sites in buckets"], sums.totals["gain variances"][5:]
    assert {2, 3} <= set(crowds) and np.array_equal(pulls.any(1), crowds == 3)
    # The two sites that share the other dates still widen the interval.
    apart = [
        replace(site, keys=site.keys + 1000 * n * (site.keys > 9)) for n, site in enumerate(sites)
    ]
    widths = [(v := judge_own([*s, last], Numbers.wording)).high - v.low for s in (sites, apart)]
    assert widths[0] > widths[1]


def test_a_rare_class_cannot_be_counted_from_the_totals():
    site = noise(np.random.default_rng(1), "balanced", 0)
    found = judge_all([site] * 2, Classes.wording, sums := Watched(), withholds=True)
    assert "no verdict" in found.sentence and list(sums.totals) == ["compared sites"]
    found = judge_all([site] * 3, Classes.wording, Watched(), withholds=True)
    assert 1e-9 < site.means[2] - found.naive < 1e-4
