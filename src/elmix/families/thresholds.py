"""How two classes would be told apart if the second were called from another probability."""

import numpy as np

from elmix.runs.records import ThresholdScores

# On both sides of a half, because either class may be the rare one.
THRESHOLDS = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98])
SHAPE = 2, len(THRESHOLDS) + 1


def count_between(chances: np.ndarray, actual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """By class, the weight of the labels whose chance reaches just so many of the thresholds."""
    counts = np.zeros(SHAPE)
    np.add.at(counts, (actual.clip(0, 1), THRESHOLDS.searchsorted(chances, "right")), weight)
    return counts


def threshold_scores(counts: np.ndarray) -> list[ThresholdScores]:
    if not counts.any():
        return []
    others, cases = counts.sum(1)
    scores = []
    for n, threshold in enumerate(THRESHOLDS.tolist(), 1):
        false, true = counts[:, n:].sum(1)
        found = share(true, cases), share(counts[0, :n].sum(), others), share(true, true + false)
        scores.append(ThresholdScores(threshold, *found))
    return scores


def share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
