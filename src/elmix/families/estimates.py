"""Scores of predictions, each with a 95% interval that allows for the rows' `clusters`.

Each function gives None where the rows cannot support a figure.
"""

from dataclasses import dataclass
from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np
import scipy  # its parts are imported when they are first used

from elmix.families.clusters import INDEPENDENT, Clusters

FEWEST_ROWS = 10  # for any score
FEWEST_CASES = 5  # of a class, for its recall or AUC
FEWEST_FOR_SLOPE = 10  # rows outside the commonest class
_TAIL, _Z = 0.025, 1.959964


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Score:
    name: str
    of: int | None  # the index of a target or class, unless it covers them all
    estimate: Estimate | None


def share(hits: np.ndarray, clusters: Clusters = INDEPENDENT) -> Estimate | None:
    if len(hits) < FEWEST_CASES:
        return None
    return _wilson(hits.mean(), len(hits) / clusters.inflation(hits))


def mean_loss(losses: np.ndarray, worst: float, clusters: Clusters = INDEPENDENT) -> Estimate:
    """A gamma interval, as in Fay and Feuer (1997): its top allows for one more `worst` loss.

    A few large losses make up much of the mean, and a sample that lacks them looks steady too.
    """
    inflation = clusters.inflation(losses)

    def end(values: np.ndarray, level: float) -> float:
        mean, variance = values.mean(), inflation * values.var() / max(len(values) - 1, 1)
        if variance <= 1e-24 * mean**2:
            return mean
        return scipy.special.gammaincinv(mean**2 / variance, level) * variance / mean

    return Estimate(losses.mean(), end(losses, _TAIL), end(np.append(losses, worst), 1 - _TAIL))


def rmse(errors: np.ndarray, clusters: Clusters = INDEPENDENT) -> Estimate:
    squares = errors**2
    return Estimate(
        *np.sqrt(mean_loss(squares, 2 * squares.max(), clusters))
    )  # errors have no bound


def r2(errors: np.ndarray, actual: np.ndarray, clusters: Clusters = INDEPENDENT) -> Estimate | None:
    """A jackknife of log(1 − R²), with fewer degrees of freedom where a few rows decide it."""
    rows, squares, spread = len(actual), errors**2, (actual - actual.mean()) ** 2
    if np.count_nonzero(actual != np.median(actual)) < FEWEST_CASES:
        return None
    ratio = squares.sum() / spread.sum()
    with np.errstate(all="ignore"):
        without = np.log((squares.sum() - squares) / (spread.sum() - spread * rows / (rows - 1)))
        moves = (without - without.mean()) ** 2
        freedom = min(rows - 1, 2 * moves.sum() ** 2 / (moves**2).sum())
        variance = moves.sum() * clusters.inflation(without)
        reach = np.exp(scipy.special.stdtrit(freedom, 1 - _TAIL) * sqrt(variance))
    if not isfinite(reach):  # all the error is in one row, or there is none
        return Estimate(1 - ratio, -np.inf if ratio else 1.0, 1.0)
    return Estimate(1 - ratio, 1 - ratio * reach, 1 - ratio / reach)


def brier(chances: np.ndarray, is_class: np.ndarray, clusters: Clusters = INDEPENDENT) -> Estimate:
    """Both are (rows, classes). With two classes it counts only one, as is usual."""
    part = 0.5 if chances.shape[1] == 2 else 1.0
    worst = ((chances**2).sum(1) + 1 - 2 * chances.min(1)).max()
    return mean_loss(part * ((chances - is_class) ** 2).sum(1), part * worst, clusters)


def observed_over_expected(
    chances: np.ndarray, is_class: np.ndarray, clusters: Clusters = INDEPENDENT
) -> Estimate | None:
    """Of one class. Its share has the variance that the chances imply, or the one seen if more."""
    rows, observed, expected = len(chances), is_class.mean(), chances.mean()
    # A few observed cases alone would show just those sites that had too many by chance.
    if not 0 < expected < 1 or rows * max(observed / 2, expected) < FEWEST_CASES:
        return None
    left = (chances * (1 - chances)).mean() / (expected * (1 - expected))
    pulls = is_class - chances * observed / expected
    if 0 < observed < 1:
        seen = (pulls**2).mean()
        left = max(left, seen / (observed * (1 - observed)))
    else:
        left = 1
    left = max(left, 1 / rows) * clusters.inflation(pulls)
    return Estimate(*(end / expected for end in _wilson(observed, rows / left)))


def auc(
    scores: np.ndarray, is_class: np.ndarray, sites: np.ndarray, clusters: Clusters = INDEPENDENT
) -> Estimate | None:
    """From (rows, classes), within each site and weighted as in a run's report.

    The variance is DeLong's, or Newcombe's (2006) if that is more, as it is near an area of 1.
    """
    weights, areas, variances, cases = [], [], [], 0
    pulls = np.zeros(len(scores))  # of each row, on the weighted sum of the areas
    for site in np.unique(sites):
        (rows,) = (sites == site).nonzero()
        counts = is_class[rows].sum(0)
        (seen,) = ((counts > 0) & (counts < len(rows))).nonzero()
        if not len(seen):
            continue
        weight = (counts * (1 - counts / len(rows)))[seen].mean() / len(seen)
        cases += min(counts[seen].sum(), len(rows) - counts.max(), len(rows) // 2)
        for column in seen:
            own, others = rows[is_class[rows, column]], rows[~is_class[rows, column]]
            above = _placements(scores[own, column], scores[others, column])
            below = 1 - _placements(scores[others, column], scores[own, column])
            area = above.mean()
            pulls[own] += weight * (above - area) / len(own)
            pulls[others] += weight * (below - area) / len(others)
            pairs = (1 - area) / (2 - area) + area / (1 + area)
            variances.append((1 + (len(rows) / 2 - 1) * pairs) / (len(own) * len(others)))
            weights.append(weight)
            areas.append(area)
    if cases < FEWEST_CASES:
        return None
    total, area = sum(weights), np.average(areas, weights=weights)
    variance = np.square(weights) @ variances  # over area (1 − area)
    if 0 < area < 1:
        variance = max(variance, pulls @ pulls / (area * (1 - area)))
    return _wilson(area, total**2 / (variance * clusters.inflation(pulls)))


def _placements(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The share of the others that each score is above. A tie counts half."""
    others = np.sort(others)
    return (others.searchsorted(scores) + others.searchsorted(scores, "right")) / (2 * len(others))


def calibration_slope(
    logits: np.ndarray, is_class: np.ndarray, clusters: Clusters = INDEPENDENT
) -> Estimate | None:
    """The likeliest b in P(class k) = softmax(a + b · logits)[k], by Newton's method.

    With two classes that is a logistic regression on the log-odds. The variance is the
    regression's own, or the sandwich estimate if that is more.
    """
    counts = is_class.sum(0)
    if len(logits) - counts.max() < FEWEST_FOR_SLOPE:
        return None
    x, y = logits[:, counts > 0], is_class[:, counts > 0]
    x = x - x.mean(1, keepdims=True)
    x = x - x.mean(0)
    if (spread := x.std()) < 1e-6:  # every row has the same prediction
        return None
    x = x / spread

    def log_chances(theta: np.ndarray) -> np.ndarray:
        return scipy.special.log_softmax(np.append(0, theta[1:]) + theta[0] * x, 1)

    theta = np.zeros(x.shape[1])  # b, and then a for all classes but the first
    for _ in range(40):
        chances = np.exp(now := log_chances(theta))
        centred = x - (chances * x).sum(1, keepdims=True)
        gradients = np.column_stack([centred[y], (y - chances)[:, 1:]])
        information = np.diag(chances.sum(0)) - chances.T @ chances
        information[0] = information[:, 0] = (chances * centred).sum(0)
        information[0, 0] = (chances * centred**2).sum()
        if np.linalg.eigvalsh(information)[0] < 1e-8:  # the classes are apart, so b has no end
            return None
        inverse = np.linalg.inv(information)
        step = inverse @ gradients.sum(0)
        if np.abs(step).max() < 1e-6:
            pulls = gradients @ inverse[0]
            reach = _Z * sqrt(max(inverse[0, 0], pulls @ pulls) * clusters.inflation(pulls))
            return Estimate(*((theta[0] + end) / spread for end in (0, -reach, reach)))
        while log_chances(theta + step)[y].mean() < now[y].mean() - 1e-12:
            step /= 2
        theta += step
    return None


def _wilson(value: float, rows: float) -> Estimate:
    """For a share that is as steady as one of so many rows."""
    middle, reach = value * rows + _Z**2 / 2, _Z * sqrt(rows * value * (1 - value) + _Z**2 / 4)
    low, high = ((middle + end) / (rows + _Z**2) for end in (-reach, reach))
    return Estimate(value, float(np.clip(low, 0, value)), float(np.clip(high, value, 1)))
