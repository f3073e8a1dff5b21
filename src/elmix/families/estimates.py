"""Scores of predictions, each with a 95% interval that allows for the rows' `clusters`.

Each function gives None where the rows cannot support a figure.
"""

from dataclasses import dataclass
from functools import partial
from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np
import scipy  # its parts are imported when they are first used

from elmix.families.clusters import INDEPENDENT, Clusters, effective_count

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
    return wilson(np.average(hits, weights=clusters.weights), len(hits) / clusters.inflation(hits))


def mean_loss(losses: np.ndarray, worst: float, clusters: Clusters = INDEPENDENT) -> Estimate:
    """A gamma interval, as in Fay and Feuer (1997): its top allows for one more `worst` loss.

    A few large losses make up much of the mean, and a sample that lacks them looks steady too.
    """
    inflation, weights = clusters.inflation(losses), np.append(clusters.relative(len(losses)), 1)

    def average(values: np.ndarray) -> float:
        return float(np.average(values, weights=weights[: len(values)]))

    def end(values: np.ndarray, level: float) -> float:
        mean = average(values)
        variance = inflation * average((values - mean) ** 2) / max(len(values) - 1, 1)
        if variance <= 1e-24 * mean**2:
            return mean
        return scipy.special.gammaincinv(mean**2 / variance, level) * variance / mean

    return Estimate(average(losses), end(losses, _TAIL), end(np.append(losses, worst), 1 - _TAIL))


def rmse(errors: np.ndarray, clusters: Clusters = INDEPENDENT) -> Estimate:
    squares = errors**2
    return Estimate(
        *np.sqrt(mean_loss(squares, 2 * squares.max(), clusters))
    )  # errors have no bound


def r2(errors: np.ndarray, actual: np.ndarray, clusters: Clusters = INDEPENDENT) -> Estimate | None:
    """A jackknife of log(1 − R²), with fewer degrees of freedom where a few rows decide it."""
    rows, weights = len(actual), clusters.relative(len(actual))
    squares, spread = weights * errors**2, weights * (actual - (weights * actual).mean()) ** 2
    if np.count_nonzero(actual != np.median(actual)) < FEWEST_CASES:
        return None
    ratio = squares.sum() / spread.sum()
    with np.errstate(all="ignore"):
        without = np.log(
            (squares.sum() - squares) / (spread.sum() - spread * rows / (rows - weights))
        )
        moves = (without - without.mean()) ** 2
        freedom = min(rows - 1, 2 * moves.sum() ** 2 / (moves**2).sum())
        variance = moves.sum() * clusters.unweighted.inflation(without)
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
    rows, mean = len(chances), partial(np.average, weights=clusters.weights)
    observed, expected = mean(is_class), mean(chances)
    # A few observed cases alone would show just those sites that had too many by chance.
    if not 0 < expected < 1 or rows * max(observed / 2, expected) < FEWEST_CASES:
        return None
    left = mean(chances * (1 - chances)) / (expected * (1 - expected))
    pulls = is_class - chances * observed / expected
    if 0 < observed < 1:
        seen = mean(pulls**2)
        left = max(left, seen / (observed * (1 - observed)))
    else:
        left = 1
    left = max(left, 1 / rows) * clusters.inflation(pulls)
    return Estimate(*(end / expected for end in wilson(observed, rows / left)))


def auc(
    scores: np.ndarray, is_class: np.ndarray, sites: np.ndarray, clusters: Clusters = INDEPENDENT
) -> Estimate | None:
    """From (rows, classes), within each site and weighted as in a run's report.

    The variance is DeLong's, or Newcombe's (2006) if that is more, as it is near an area of 1.
    """
    weights, areas, variances, cases = [], [], [], 0
    pulls = np.zeros(len(scores))  # of each row, on the weighted sum of the areas
    of_row = clusters.relative(len(scores))
    for site in np.unique(sites):
        (rows,) = (sites == site).nonzero()
        counts = is_class[rows].sum(0)
        (seen,) = ((counts > 0) & (counts < len(rows))).nonzero()
        if not len(seen):
            continue
        held = of_row[rows] @ is_class[rows]
        weight = (held * (1 - held / of_row[rows].sum()))[seen].mean() / len(seen)
        cases += min(counts[seen].sum(), len(rows) - counts.max(), len(rows) // 2)
        for column in seen:
            own, others = rows[is_class[rows, column]], rows[~is_class[rows, column]]
            mine, theirs = of_row[own], of_row[others]
            above = placements(scores[own, column], scores[others, column], theirs)
            below = 1 - placements(scores[others, column], scores[own, column], mine)
            area = np.average(above, weights=mine)
            pulls[own] += weight * (above - area) * mine / mine.sum()
            pulls[others] += weight * (below - area) * theirs / theirs.sum()
            pairs = (1 - area) / (2 - area) + area / (1 + area)
            first, second = effective_count(mine), effective_count(theirs)
            variances.append((1 + ((first + second) / 2 - 1) * pairs) / (first * second))
            weights.append(weight)
            areas.append(area)
    if cases < FEWEST_CASES:
        return None
    total, area = sum(weights), np.average(areas, weights=weights)
    variance = np.square(weights) @ variances  # over area (1 − area)
    if 0 < area < 1:
        variance = max(variance, pulls @ pulls / (area * (1 - area)))
    return wilson(area, total**2 / (variance * clusters.unweighted.inflation(pulls)))


def placements(scores: np.ndarray, others: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the others' `weights` that each score is above. A tie counts half."""
    order = others.argsort()
    others, below = others[order], np.append(0, weights[order].cumsum())
    ends = others.searchsorted(scores), others.searchsorted(scores, "right")
    return (below[ends[0]] + below[ends[1]]) / (2 * below[-1])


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
    x, weights = x / spread, clusters.relative(len(x))

    def log_chances(theta: np.ndarray) -> np.ndarray:
        return scipy.special.log_softmax(np.append(0, theta[1:]) + theta[0] * x, 1)

    theta = np.zeros(x.shape[1])  # b, and then a for all classes but the first
    for _ in range(40):
        chances = np.exp(now := log_chances(theta))
        centred = x - (chances * x).sum(1, keepdims=True)
        gradients = weights[:, None] * np.column_stack([centred[y], (y - chances)[:, 1:]])
        weighted = weights[:, None] * chances
        information = np.diag(weighted.sum(0)) - weighted.T @ chances
        information[0] = information[:, 0] = (weighted * centred).sum(0)
        information[0, 0] = (weighted * centred**2).sum()
        if np.linalg.eigvalsh(information)[0] < 1e-8:  # the classes are apart, so b has no end
            return None
        inverse = np.linalg.inv(information)
        step = inverse @ gradients.sum(0)
        if np.abs(step).max() < 1e-6:
            pulls = gradients @ inverse[0]
            variance = max(inverse[0, 0], pulls @ pulls) * clusters.unweighted.inflation(pulls)
            reach = _Z * sqrt(variance)
            return Estimate(*((theta[0] + end) / spread for end in (0, -reach, reach)))
        while (weights * (log_chances(theta + step) - now)[y]).mean() < -1e-12:
            step /= 2
        theta += step
    return None


def wilson(value: float, rows: float) -> Estimate:
    """For a share that is as steady as one of so many rows."""
    middle, reach = value * rows + _Z**2 / 2, _Z * sqrt(rows * value * (1 - value) + _Z**2 / 4)
    low, high = ((middle + end) / (rows + _Z**2) for end in (-reach, reach))
    return Estimate(value, float(np.clip(low, 0, value)), float(np.clip(high, value, 1)))
