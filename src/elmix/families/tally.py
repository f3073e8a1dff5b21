"""Sums of test predictions: a `Tally` takes them at a site, and a `Scorer` makes scores of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from elmix.federation.sums import Sums
from elmix.runs.records import Bin, Summary

FEWEST_ROWS = 3  # that a sum may cover
KEPT_NUMBERS = 2**20  # a site with more predictions takes its AUC and its groups from a sample
MOST_GROUPS = 20  # at a site, and also the most bins over all sites


@dataclass(frozen=True)
class ScoredSite:
    """What a tally starts from."""

    rows: int  # to test on
    target_shape: tuple[int, ...]  # of one row, as the data gives it
    known: list[tuple[Tensor, Tensor]]  # batches of training targets, with their rows' weights


@dataclass(frozen=True)
class Setup:
    """What a scorer starts from. Only `sites` differs between the ranks."""

    sites: Mapping[str, ScoredSite]  # those that this rank hosts
    outputs: set[int]  # of all models, which differ if sites have heads of their own
    names: Sequence[str]  # of a table's targets or classes; empty for other data
    centres: Sequence[float]  # of those targets
    fewest: int  # rows, that anything a site sends may cover
    sums: Sums


class Tally(ABC):
    """Is shown a site's test predictions batch by batch, so that none has to be kept."""

    def __init__(self, site: ScoredSite) -> None:
        self._rows, self._samples = site.rows, 0

    @abstractmethod
    def add(self, predictions: Tensor, targets: Tensor, weight: np.ndarray) -> None:
        """The targets are on the CPU, and each row's weight is above zero."""

    @property
    @abstractmethod
    def naive_error(self) -> float | None:
        """Of the best guess that ignores the inputs, made from the site's training targets."""

    @abstractmethod
    def sums(self, group_rows: int) -> Any:
        """The message for rank 0. None if there was no label, or a prediction was not finite."""

    def _sample(self, items: int, width: int, rows: int) -> np.ndarray:
        """Which of a batch's items to keep, if each has `width` numbers."""
        self._samples += 1
        most = ceil(KEPT_NUMBERS / width * rows / self._rows)
        if items <= most:
            return np.arange(items)
        return np.random.default_rng(self._samples).choice(items, most, replace=False)


T = TypeVar("T", bound=Tally)


class Scorer(ABC, Generic[T]):
    """Each rank has one, and making it is collective."""

    tallies: dict[str, T]  # by site

    def add_up(self, tallies: Sequence[T]) -> None:
        """Collective: whatever of these tallies is only needed as a total over all sites."""

    @abstractmethod
    def added_to(self, summary: Summary, sites: Mapping[str, Any]) -> Summary:
        """With the scores that follow from those totals and from each site's `Tally.sums`."""


def grouped(predicted: np.ndarray, actual: np.ndarray, least: int) -> np.ndarray:
    """(groups, 4): rows, mean prediction, mean target, and variance of the errors.

    A group has neighbours in the order of the predictions. A fixed grid could leave a row alone.
    """
    order, rows = predicted.argsort(kind="stable"), len(predicted)
    predicted, actual = predicted[order], actual[order]
    groups = min(max(rows // least, 1), MOST_GROUPS)
    edges = np.arange(groups + 1) * rows // groups
    counts = edges[1:] - edges[:-1]

    def means(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, edges[:-1]) / counts

    errors = actual - predicted
    variances = means((errors - means(errors).repeat(counts)) ** 2)
    return np.stack([counts, means(predicted), means(actual), variances], 1)


def binned(groups: np.ndarray, least: int) -> list[Bin]:
    """The sites' groups in the order of their predictions, joined into bins of about equal size."""
    groups = groups[groups[:, 1].argsort(kind="stable")]
    ends, start, bins = groups[:, 0].cumsum(), 0, []
    total = ends[-1] if len(ends) else 0
    size = max(total // MOST_GROUPS, min(least, total // 4), FEWEST_ROWS)
    while start < len(groups) and total >= FEWEST_ROWS:
        end = int(ends.searchsorted(ends[start] - groups[start, 0] + size)) + 1
        if end > len(groups) or total - ends[end - 1] < size:
            end = len(groups)
        rows, predicted, actual, variance = groups[start:end].T
        shares, errors = rows / rows.sum(), actual - predicted
        deviation = sqrt(shares @ (variance + (errors - shares @ errors) ** 2))
        bins.append(
            Bin(int(rows.sum()), float(shares @ predicted), float(shares @ actual), deviation)
        )
        start = end
    return bins
