"""Each score against scikit-learn or SciPy, and each interval against a simulation."""

from collections import defaultdict

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from elmix.families import estimates
from elmix.families.classes import Classes
from elmix.families.clusters import Clusters
from elmix.families.numbers import Numbers


def scores_of(family, predictions, targets, sites=None, keys=()):
    sites = np.zeros(len(targets), int) if sites is None else sites
    found = family.scores(
        torch.as_tensor(predictions), torch.as_tensor(targets), sites, Clusters(keys)
    )
    return {(score.name, score.of): score.estimate for score in found}


def classes(random, rows, count=2, spread=1.0, slope=1.0, shift=0.0):
    """Logits, and labels that are drawn with the given calibration slope."""
    logits = spread * random.normal(size=(rows, count)) + shift * (np.arange(count) == 0)
    return logits, (slope * logits + random.gumbel(size=logits.shape)).argmax(1)


def numbers(random, rows, freedom=1000):
    predicted = random.normal(size=(rows, 1))
    return predicted, predicted + random.standard_t(freedom, (rows, 1))


def test_numbers_are_scored_in_each_targets_units():
    predicted, actual = np.random.default_rng(0).normal(size=(2, 50, 2))
    found = scores_of(Numbers(scale=(3, 100)), predicted, actual)
    for n, scale in enumerate((3, 100)):
        pair = scale * actual[:, n], scale * predicted[:, n]
        assert found["RMSE", n].value == pytest.approx(metrics.root_mean_squared_error(*pair))
        assert found["R²", n].value == pytest.approx(metrics.r2_score(*pair))


@pytest.mark.parametrize("count", [2, 4])
def test_classes_are_scored_as_others_do(count):
    logits, y = classes(np.random.default_rng(0), 400, count, slope=0.6, shift=0.5)
    chances, guess = special.softmax(logits, 1), logits.argmax(1)
    briers = [metrics.brier_score_loss(y == n, chances[:, n]) for n in range(count)]
    ranked = chances[:, 1] if count == 2 else chances
    expected = {
        ("accuracy", None): metrics.accuracy_score(y, guess),
        ("AUC", None): metrics.roc_auc_score(y, ranked, multi_class="ovr"),
        ("Brier score", None): briers[1] if count == 2 else sum(briers),
    }
    for n in range(count):
        expected["recall", n] = metrics.recall_score(y == n, guess == n)
        expected["precision", n] = metrics.precision_score(y == n, guess == n)
        expected["observed/expected", n] = (y == n).sum() / chances[:, n].sum()

    def log_loss(theta):
        return metrics.log_loss(y, special.softmax(theta[0] * logits + [0, *theta[1:]], 1))

    best = optimize.minimize(log_loss, np.zeros(count), tol=1e-7)
    expected["calibration slope", None] = best.x[0]
    found = {key: each.value for key, each in scores_of(Classes(), logits, y).items()}
    assert found == pytest.approx(expected, rel=1e-4)


def test_the_slope_of_two_classes_is_a_logistic_regressions():
    logits, y = classes(np.random.default_rng(1), 300, spread=4, slope=0.3, shift=2)
    fitted = LogisticRegression(C=1e12, tol=1e-10).fit(np.diff(logits), y)
    slope = scores_of(Classes(), logits, y)["calibration slope", None]
    assert slope.value == pytest.approx(fitted.coef_.item(), rel=1e-4)


def test_a_share_has_wilsons_interval():
    expected = stats.binomtest(3, 20).proportion_ci(method="wilson")
    assert estimates.share(np.arange(20) < 3) == pytest.approx((0.15, *expected))


def test_the_auc_counts_ties_half_and_gives_no_credit_for_telling_sites_apart():
    logits, y = classes(np.random.default_rng(0), 300)
    logits, sites = logits.round() * [0, 1], np.arange(300) % 3
    y[sites == 2], logits[sites == 2, 1] = 1, 50
    own = [(y[sites == n], logits[sites == n, 1]) for n in range(2)]
    areas, weights = [metrics.roc_auc_score(*pair) for pair in own], [y.var() for y, _ in own]
    found = scores_of(Classes(), logits, y, sites)["AUC", None]
    assert found.value == pytest.approx(np.average(areas, weights=weights))


@pytest.mark.parametrize(
    ("family", "draw", "rows"),
    [
        (Numbers(), numbers, 40),
        (Numbers(), lambda *a: numbers(*a, freedom=5), 200),
        (Classes(), lambda *a: classes(*a, spread=1.5, slope=0.5, shift=1), 60),
        (Classes(), lambda *a: classes(*a, shift=3), 300),
        (Classes(), lambda *a: classes(*a, spread=4), 150),
        (Classes(), lambda *a: classes(*a, count=3, slope=0.8), 150),
    ],
    ids=["normal", "heavy tails", "overconfident", "rare", "sharp", "three classes"],
)
def test_the_intervals_cover_the_truth_and_are_not_much_wider_than_that_takes(family, draw, rows):
    random, found = np.random.default_rng(0), defaultdict(list)
    truth = scores_of(family, *draw(random, 50_000))
    for _ in range(300):
        for key, estimate in scores_of(family, *draw(random, rows), np.arange(rows) % 2).items():
            found[key] += [estimate] if estimate else []
    for key, estimated in found.items():
        if key != ("precision", 1) or len(estimated) > 200:  # a rare class is seldom predicted
            value, low, high = np.transpose(estimated)
            assert len(value) > 200, key
            assert np.mean((low <= truth[key].value) & (truth[key].value <= high)) > 0.91, key
            assert np.median(high - low) < 1.6 * 2 * 1.96 * value.std(), key


@pytest.mark.parametrize(("family", "draw"), [(Numbers(), numbers), (Classes(), classes)])
def test_the_intervals_allow_for_groups_of_any_size(family, draw):
    random, found = np.random.default_rng(0), defaultdict(list)
    truth = scores_of(family, *draw(random, 50_000))
    patients = np.arange(50).repeat(1 + np.arange(50) % 9)  # each one's rows are all alike
    dates = np.arange(len(patients)) % 60
    for _ in range(150):
        rows = [part[patients] for part in draw(random, 50)]
        for keys in ([dates, patients], []):
            for key, each in scores_of(family, *rows, keys=keys).items():
                found[len(keys), key] += [each.low <= truth[key].value <= each.high] if each else []
    for key in truth:
        assert np.mean(found[2, key]) > 0.9 and np.mean(found[0, key]) < 0.75, key


def test_groups_that_mean_nothing_leave_the_intervals_much_as_they_were():
    rows = classes(np.random.default_rng(0), 2000)
    plain, grouped = (scores_of(Classes(), *rows, keys=k) for k in ([], [np.arange(2000) // 5]))
    for key, each in plain.items():
        assert 1 <= (grouped[key].high - grouped[key].low) / (each.high - each.low) < 1.15


def test_no_figure_is_given_where_the_rows_support_none():
    logits = np.linspace(-3, 3, 60)[:, None] * [0, 1]

    def lacking(logits, y):
        return {key for key, each in scores_of(Classes(), logits, y).items() if each is None}

    slope, auc = ("calibration slope", None), ("AUC", None)
    assert lacking(logits, np.arange(60) % 2) == set()
    assert lacking(logits, (logits[:, 1] > 0).astype(int)) == {slope}  # the classes are apart
    assert lacking(0 * logits + [0, 1], np.arange(60) % 2) == {slope, ("precision", 0)}
    assert lacking(logits, (np.arange(60) % 15 == 0).astype(int)) == {slope, auc, ("recall", 1)}
    assert ("observed/expected", 1) in lacking(logits - [0, 9], np.zeros(60, int))
    assert scores_of(Numbers(), logits[:, 1:], np.ones((60, 1)))["R²", 0] is None


def test_a_perfect_sample_leaves_room_for_doubt():
    y = np.arange(20) % 2
    found = scores_of(Classes(), 30.0 * np.eye(2)[y], y)
    assert found["accuracy", None].low < 0.9 and found["AUC", None].low < 0.9
    assert found["Brier score", None].high > 0.1
