"""Errors of a mean over rows that come in groups, such as one patient's or one date's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # its parts are imported when they are first used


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


@dataclass(frozen=True)
class Clusters:
    """Each way in which some rows belong together, as a key for each row. With none, none do."""

    keys: Sequence[np.ndarray] = ()
    weights: np.ndarray | None = None  # each row's, above zero. Like groups, they cost precision.

    def __getitem__(self, rows: np.ndarray) -> "Clusters":
        weights = None if self.weights is None else self.weights[rows]
        return Clusters([keys[rows] for keys in self.keys], weights)

    def relative(self, rows: int) -> np.ndarray:
        """The rows' weights, with a mean of 1."""
        if self.weights is None or not rows:
            return np.ones(rows)
        return self.weights.astype(np.float64) / self.weights.mean(dtype=np.float64)

    @property
    def unweighted(self) -> "Clusters":
        """For pulls that have their weights in them already."""
        return Clusters(self.keys)

    @property
    def are_one(self) -> bool:
        """Whether one group has all the rows, which then say nothing of how others may differ."""
        return any((keys == keys[:1]).all() for keys in self.keys)

    def inflation(self, pulls: np.ndarray) -> float:
        """The factor on a variance that took the rows to be independent, from each row's pull.

        It is the design effect, raised for the fewer degrees of freedom (Korn and Graubard, 1998).
        Of several ways to group the rows, the one with the largest counts.
        """
        if self.weights is not None:
            weights = self.relative(len(pulls))
            centred = pulls - (weights * pulls).mean()
            spread, pulls = weights @ centred**2, weights * centred
            effect = max(len(pulls) / effective_count(weights), pulls @ pulls / (spread or 1))
            return effect * self.unweighted.inflation(pulls)
        rows, most, pulls = len(pulls), 1.0, pulls - pulls.mean()
        by_row = pulls @ pulls * rows / max(rows - 1, 1)
        for keys in self.keys:
            _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
            if len(sizes) == rows:
                continue
            count = effective_count(sizes)
            effect = rows / count  # the worst, unless the rows show otherwise
            if len(sizes) > 1 and by_row > 0:
                by_group = group_pulls(pulls[:, None], np.full(rows, 1 / rows), groups)
                effect = max((by_group**2).sum() / by_row, 1)
            few, many = scipy.special.stdtrit([max(count - 1, 1), rows - 1], 0.975)
            most = max(most, effect * (few / many) ** 2)
        return most


INDEPENDENT = Clusters()
