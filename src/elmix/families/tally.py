"""Sums of test predictions: a `Tally` takes them at a site, and a `Scorer` makes scores of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, sqrt
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from elmix.federation.sums import Sums
from elmix.runs.records import Bin, Summary

FEWEST_ROWS = 3  # that a sum may cover
KEPT_NUMBERS = 2**20  # a site with more predictions takes its AUC and its groups from a sample
MOST_GROUPS = 20  # at a site, and also the most bins over all sites
CELLS, REACH = 128, 4.0  # of the grid on which common bins are cut, in asinh(standard deviations)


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
    weighted: bool = False  # the rows of every site have weights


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

    def add_up(self, tallies: Sequence[T], sums: Sums) -> None:
        """Collective: whatever of these tallies is only needed as a total over all sites."""

    def figures(self, site: Any) -> dict[str, Any]:
        """The fields of a `SiteOutcome` that follow from the site's `Tally.sums`."""
        return {}

    def pooled(self, sites: Sequence[Any], sums: Sums, bin_rows: int) -> Any:
        """Collective, after `add_up`: from the hosted sites' `Tally.sums` to one of all sites.

        Only totals may travel, and no bin of theirs has fewer than `bin_rows` rows. None if the
        family has no such scores.
        """

    @abstractmethod
    def added_to(self, summary: Summary, sites: Sequence[Any]) -> Summary:
        """With the scores over all these `Tally.sums`, and over what `add_up` last added."""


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
    groups, bins = groups[groups[:, 1].argsort(kind="stable")], []
    for start, end in pairwise([0, *_bin_ends(groups[:, 0], least, FEWEST_ROWS)]):
        rows, predicted, actual, variance = groups[start:end].T
        shares, errors = rows / rows.sum(), actual - predicted
        deviation = sqrt(shares @ (variance + (errors - shares @ errors) ** 2))
        bins.append(
            Bin(int(rows.sum()), float(shares @ predicted), float(shares @ actual), deviation)
        )
    return bins


def common_groups(
    parts: Sequence[np.ndarray], sums: Sums, least: int, fewest: int, spread: bool = True
) -> np.ndarray:
    """Collective: the hosted sites' groups and all the others', added up in common bins.

    A group goes into a bin whole, so a rank that subtracts its own share is left with no single
    row. The bins are cut before any target is added, so that each has `fewest` rows or more.
    Without `spread`, the variances are left out.
    """
    rows, predicted, actual, variance = np.concatenate([np.empty((0, 4)), *parts]).T
    moments = np.array([rows.sum(), rows @ predicted, rows @ predicted**2])
    count, first, second = sums.total("prediction moments", moments[None])
    if count < fewest:
        return np.empty((0, 4))
    mean = first / count
    deviation = sqrt(max(second / count - mean**2, 0)) or 1.0
    places = (np.arcsinh((predicted - mean) / deviation) / REACH + 1) / 2
    cells = (places * CELLS).clip(0, CELLS - 1).astype(np.int64)
    histogram = np.bincount(cells, rows, CELLS).astype(np.int64)
    ends = _bin_ends(sums.total("prediction histogram", histogram[None]), least, fewest)
    squares = (variance + (actual - predicted) ** 2) * spread
    share = np.zeros((len(ends), 4))
    if ends:
        values = rows[:, None] * np.stack([np.ones_like(rows), predicted, actual, squares], 1)
        np.add.at(share, np.searchsorted(ends, cells, "right"), values)
    total = sums.total("binned predictions", share[None])
    total = total[total[:, 0] > 0]
    total[:, 1:] /= total[:, :1]
    total[:, 3] = (total[:, 3] - (total[:, 2] - total[:, 1]) ** 2).clip(0)
    return total


def _bin_ends(rows: np.ndarray, least: int, fewest: int) -> list[int]:
    """Where to cut a line of groups. Bins have `least` rows, unless that leaves under four bins."""
    passed, start, ends = rows.cumsum(), 0, []
    total = rows.sum()
    size = max(total // MOST_GROUPS, min(least, total // 4), fewest)
    while start < len(rows) and total >= fewest:
        start = int(passed.searchsorted(passed[start] - rows[start] + size)) + 1
        if start > len(rows) or total - passed[start - 1] < size:
            start = len(rows)
        ends.append(start)
    return ends
