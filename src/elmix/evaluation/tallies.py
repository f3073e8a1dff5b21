"""Counts and sums of a site's test predictions, taken batch by batch where the rows are."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import ceil
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from elmix.core.messages import message
from elmix.tasks.metrics import area, is_multi_label
from elmix.tasks.outputs import OutputAdapter

MOST_TARGETS = 32  # more outputs than this are scored as one
MOST_LABELS = 100  # of a multi-label task, for the AUC and the calibration
KEPT_NUMBERS = 2**20  # a site with more predictions takes its AUC and its groups from a sample
MOST_GROUPS = 20


@message
class SiteTestSums:
    """From each site that has a few test rows to rank 0, at the end."""

    rows: int
    # For each target, (groups, 4): rows, mean prediction, mean target, and variance of the errors.
    groups: list[np.ndarray]
    moments: np.ndarray | None = None  # (targets, 5), as `merged` has them
    labels: int = 0  # the rest is for classes
    right: int = 0
    naive_right: int = 0
    auc: float | None = None
    auc_weight: float = 0.0  # labels times p(1 − p), since an AUC from one rare case is noise
    only_class: int | None = None  # if the model predicts no other


def merged(moments: np.ndarray) -> np.ndarray:
    """Parts (parts, ..., 5) as one: a count, the targets' mean, and three sums of squares.

    Those are about the mean, of the model's errors, and of the naive guess's.
    """
    count, mean = moments[..., 0], moments[..., 1]
    whole = moments.sum(0)
    whole[..., 1] = mean[0] + (count * (mean - mean[0])).sum(0) / whole[..., 0]
    whole[..., 2] += (count * (mean - whole[..., 1]) ** 2).sum(0)
    return whole


def alike(parts: Sequence[np.ndarray]) -> np.ndarray:
    """(parts, targets, 5). Rows of different lengths have no targets in common, so count as one."""
    if len({len(part) for part in parts}) > 1:
        return np.concatenate(parts)[:, None]
    return np.stack(parts)


def grouped(predicted: np.ndarray, actual: np.ndarray, least: int) -> np.ndarray:
    """Neighbours in the order of the predictions. Unlike a fixed grid, it leaves no row alone."""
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


class Tally(ABC):
    def __init__(self, adapter: OutputAdapter, rows: int) -> None:
        self._adapter, self._rows = adapter, rows
        self._batches = 0

    def add(self, outputs: Tensor, y: Tensor) -> None:
        self._batches += 1
        with np.errstate(all="ignore"):
            self._add(self._adapter.predictions(outputs), self._adapter.targets(y).cpu(), y)

    @abstractmethod
    def _add(self, predictions: Tensor, targets: Tensor, y: Tensor) -> None: ...

    @property
    @abstractmethod
    def naive_error(self) -> float | None:
        """Of the site's own mean or commonest class."""

    @abstractmethod
    def sums(self, group_rows: int) -> SiteTestSums | None:
        """None if there was no label, or a prediction was not finite."""

    def _sample(self, items: int, width: int, rows: int) -> np.ndarray:
        """Which of a batch's items to keep, if each has `width` numbers."""
        most = ceil(KEPT_NUMBERS / width * rows / self._rows)
        if items <= most:
            return np.arange(items)
        return np.random.default_rng(self._batches).choice(items, most, replace=False)


class NumberTally(Tally):
    """In the targets' own units, but for their centre."""

    def __init__(self, adapter: OutputAdapter, rows: int, known: list[Tensor]) -> None:
        super().__init__(adapter, rows)
        if len({part.shape[1] for part in known}) > 1:
            known = [part.reshape(-1, 1) for part in known]
        self._guess = torch.cat(known).mean(0).cpu().double().numpy()
        self._moments: list[np.ndarray] = []
        self._pairs: list[np.ndarray] = []  # (2, sample, targets)

    def _add(self, predictions: Tensor, targets: Tensor, y: Tensor) -> None:
        values = np.empty((3, *targets.shape))
        values[0], values[1] = predictions.cpu().double().numpy(), targets.numpy()
        values[2] = self._guess if len(self._guess) == targets.shape[1] else self._guess.mean()
        values *= self._adapter.task.target_scale or 1
        if targets.shape[1] > MOST_TARGETS:
            values = values.reshape(3, -1, 1)
        predicted, actual, naive = values
        mean = actual[0] + (actual - actual[0]).mean(0)  # exact for a constant
        squares = [((actual - other) ** 2).sum(0) for other in (mean, predicted, naive)]
        self._moments.append(np.stack([np.full_like(mean, len(actual)), mean, *squares], 1))
        self._pairs.append(values[:2, self._sample(len(actual), len(mean), len(targets))])

    @property
    def naive_error(self) -> float | None:
        if not self._moments:
            return None
        total = np.concatenate(self._moments).sum(0)
        return float(total[4] / total[0])

    def sums(self, group_rows: int) -> SiteTestSums | None:
        if not self._moments or not all(np.isfinite(part).all() for part in self._moments):
            return None
        moments = merged(alike(self._moments))
        pairs = np.concatenate([part.reshape(2, -1, len(moments)) for part in self._pairs], 1)
        groups = [
            grouped(pairs[0, :, target], pairs[1, :, target], group_rows)
            for target in range(len(moments))
        ]
        return SiteTestSums(self._rows, groups, moments)


class ClassTally(Tally):
    """Only the `listed` classes are told apart. `slots` has each class's place among them."""

    def __init__(
        self,
        adapter: OutputAdapter,
        rows: int,
        guess: np.ndarray,
        listed: np.ndarray,
        slots: np.ndarray,
    ) -> None:
        super().__init__(adapter, rows)
        self._guess, self._listed, self._slots = guess, listed, slots
        self._labels = self._right = self._naive_right = 0
        self._finite = True
        self._predicted: set[int] = set()  # enough to tell if there are several
        self._cells: list[tuple[np.ndarray, np.ndarray]] = []  # sparse, as sites may be many
        self._scores: list[np.ndarray] = []  # (sample, classes or labels)
        self._truths: list[np.ndarray] = []  # the same shape: 1, 0, or negative for no label
        self._chances: list[np.ndarray] = []  # (2, sample): a probability, and if it came true

    def _add(self, predictions: Tensor, targets: Tensor, y: Tensor) -> None:
        best, guesses = (part.cpu().numpy() for part in predictions.max(1))
        truth = targets.numpy()
        known = truth >= 0
        if not known.any():
            return
        self._finite &= bool(np.isfinite(best[known]).all())
        fits = self._guess.shape == truth.shape[1:]
        naive = (truth == (self._guess if fits else np.bincount(self._guess.ravel()).argmax()))[
            known
        ]
        actual, predicted = truth[known], guesses[known]
        self._labels += len(actual)
        self._right += int((actual == predicted).sum())
        self._naive_right += int(naive.sum())
        self._predicted |= {int(predicted.min()), int(predicted.max())}
        size = len(self._listed) + 1
        row, column = (self._slots.take(part, mode="clip") for part in (actual, predicted))
        self._cells.append(np.unique((naive * size + row) * size + column, return_counts=True))

        logits = predictions.movedim(1, -1)
        if is_multi_label(self._adapter.task, y) and truth.ndim == 2:
            rows = self._sample(len(truth), min(truth.shape[1], MOST_LABELS), len(truth))
            self._keep_binary(logits[rows, :MOST_LABELS], truth[rows, :MOST_LABELS])
            return
        binary = logits.shape[-1] == 2
        kept = self._sample(len(actual), 1 if binary else len(self._listed), len(truth))
        logits, actual = logits[tuple(axis[kept] for axis in known.nonzero())], actual[kept]
        if binary:
            self._keep_binary(logits[:, None], actual[:, None])
            return
        total = logits.logsumexp(1, keepdim=True).double()
        listed = self._listed[self._listed < logits.shape[1]]
        self._scores.append((logits[:, listed] - total).cpu().numpy())
        self._truths.append((actual[:, None] == listed).astype(np.int8))
        chance = np.exp(best[known][kept] - total[:, 0].cpu().numpy())
        self._chances.append(np.stack([chance, actual == predicted[kept]]))

    def _keep_binary(self, logits: Tensor, truth: np.ndarray) -> None:
        """The difference of the logits keeps an order that probabilities round away."""
        scores = logits.cpu().double().diff()[..., 0].numpy()
        self._scores.append(scores)
        self._truths.append(truth.clip(-1, 1).astype(np.int8))
        self._chances.append(np.stack([1 / (1 + np.exp(-scores)), truth])[:, truth >= 0])

    @property
    def naive_error(self) -> float | None:
        return (self._labels - self._naive_right) / self._labels if self._labels else None

    def count_into(self, cells: np.ndarray) -> None:
        """`cells` is (2, actual, predicted), with those that the naive guess has right last."""
        for places, counts in self._cells:
            cells.flat[places] += counts

    def sums(self, group_rows: int) -> SiteTestSums | None:
        if not (self._labels and self._finite):
            return None
        chances = np.concatenate(self._chances, 1)
        groups = grouped(chances[0], chances[1], group_rows) if chances.size else np.empty((0, 4))
        groups[:, 3] = 0  # a calibration curve has no use for it, so it is not given away
        only = min(self._predicted) if len(self._predicted) == 1 else None
        counts = self._labels, self._right, self._naive_right
        return SiteTestSums(self._rows, [groups], None, *counts, *self._auc(), only)

    def _auc(self) -> tuple[float | None, float]:
        """The mean over the classes or labels, and its weight among the sites."""
        width = min(part.shape[1] for part in self._scores)
        scores, truths = (
            np.concatenate([part[:, :width] for part in parts]).T
            for parts in (self._scores, self._truths)
        )
        positives, others = (truths == 1).sum(1), (truths == 0).sum(1)
        if not (seen := (positives > 0) & (others > 0)).any():
            return None, 0.0
        areas = [
            area(torch.from_numpy(score[truth >= 0]), torch.from_numpy(truth[truth >= 0] == 1))
            for score, truth in zip(scores[seen], truths[seen], strict=True)
        ]
        shares = positives[seen] / (positives + others)[seen]
        return fmean(areas), self._labels * fmean(shares * (1 - shares))
