"""Errors of a mean over rows that come in groups, such as one patient's or one date's."""

import numpy as np


def group_pulls(pulls: np.ndarray, shares: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """From how far each row moves a mean to how far each group does. The squares sum to a variance.

    `pulls` (rows, columns) sum to zero, `shares` of the weight to one, and `groups` count from 0.
    A heavy group draws the mean towards itself, so it is scaled up (Bell and McCaffrey, 2002).
    """
    sums = np.stack([np.bincount(groups, column) for column in pulls.T], 1)
    return sums / np.sqrt((1 - np.bincount(groups, shares)).clip(1e-12))[:, None]


def effective_count(weights: np.ndarray) -> float:
    """How many equal groups are as steady as groups of these weights (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights**2).sum())
