"""The scores of a run on classes: what each site counts on its test rows, and the totals."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan, prod
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.core.messages import message
from elmix.core.text import counted, listing, quoted
from elmix.families import estimates, thresholds
from elmix.families.base import Family
from elmix.families.tally import ScoredSite, Scorer, Setup, Tally, binned, common_groups, grouped
from elmix.families.thresholds import share as _share
from elmix.federation.sums import Sums
from elmix.runs.records import Classification, ClassScores, Summary

MOST_CLASSES = 100  # the rarer ones are counted together
MOST_LABELS = 100  # of a multi-label task, for the AUC and the calibration
BIN_ROWS = 20  # a share takes more rows to settle than a mean does
NOTABLE_ROWS = 10  # on fewer, a sound model often predicts one class
_ADVICE = "A rare class may need more rounds, or a lower threshold on its probability."
_FLAG = " `elmix predict --threshold` sets the one for {}, and the report compares several."


@message
class ClassSums:
    """Counts of the site's right and wrong test predictions, in all and in small groups of rows.

    It goes to rank 0 at the end, unless only totals may leave a site.
    """

    groups: np.ndarray  # as `grouped` has them
    labels: int
    weight: float  # of those labels
    right: float  # the weight of those that the model has right
    naive_right: float
    auc: float | None
    auc_weight: float  # labels times p(1 − p), since an AUC from one rare case is noise
    only_class: int | None  # if the model predicts no other


class ClassTally(Tally):
    """Only the `listed` classes are told apart. `slots` has each class's place among them."""

    def __init__(
        self, site: ScoredSite, binary: bool, listed: np.ndarray, slots: np.ndarray
    ) -> None:
        super().__init__(site)
        self._is_multi_label = binary and len(site.target_shape) == 1
        self._guess, self._listed, self._slots = _naive_guess(site, binary), listed, slots
        self._labels, self._weight, self._right, self._naive_right = 0, 0.0, 0.0, 0.0
        self._finite = True
        self.between = np.zeros(thresholds.SHAPE)
        self._predicted: set[int] = set()  # enough to tell if there are several
        self._cells: list[tuple[np.ndarray, np.ndarray]] = []  # sparse, as sites may be many
        self._weights: list[tuple[np.ndarray, np.ndarray]] = []  # of the same cells
        self._sampled: list[np.ndarray] = []  # the weights of the sample
        self._scores: list[np.ndarray] = []  # (sample, classes or labels)
        self._truths: list[np.ndarray] = []  # the same shape: 1, 0, or negative for no label
        self._chances: list[np.ndarray] = []  # (2, sample): a probability, and if it came true

    def add(self, predictions: Tensor, targets: Tensor, weight: np.ndarray) -> None:
        best, guesses = (part.cpu().numpy() for part in predictions.max(1))
        truth = targets.numpy()
        known = truth >= 0
        if not known.any():
            return
        self._finite &= bool(np.isfinite(best[known]).all())
        fits = self._guess.shape == truth.shape[1:]
        guess = self._guess if fits else np.bincount(self._guess.ravel()).argmax()
        actual, predicted, naive = truth[known], guesses[known], (truth == guess)[known]
        by_row, weight = weight, weight[known.nonzero()[0]]
        self._labels += len(actual)
        self._weight += float(weight.sum())
        self._right += float(weight[actual == predicted].sum())
        self._naive_right += float(weight[naive].sum())
        self._predicted |= {int(predicted.min()), int(predicted.max())}
        size = len(self._listed) + 1
        row, column = (self._slots.take(part, mode="clip") for part in (actual, predicted))
        places, which = np.unique((naive * size + row) * size + column, return_inverse=True)
        self._cells.append((places, np.bincount(which)))
        self._weights.append((places, np.bincount(which, weight)))

        logits = predictions.movedim(1, -1)
        if logits.shape[1:] == (2,):
            chances = logits.cpu().double().softmax(-1).numpy()[..., 1]
            self.between += thresholds.count_between(chances[known], actual, weight)
        if self._is_multi_label and truth.ndim == 2:
            rows = self._sample(len(truth), min(truth.shape[1], MOST_LABELS), len(truth))
            self._sampled.append(by_row[rows])
            self._keep_binary(logits[rows, :MOST_LABELS], truth[rows, :MOST_LABELS])
            return
        binary = logits.shape[-1] == 2
        kept = self._sample(len(actual), 1 if binary else len(self._listed), len(truth))
        logits, actual = logits[tuple(axis[kept] for axis in known.nonzero())], actual[kept]
        self._sampled.append(weight[kept])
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
        return (self._weight - self._naive_right) / self._weight if self._labels else None

    def count_into(self, cells: np.ndarray, weighted: bool = False) -> None:
        """`cells` is (2, actual, predicted), with those that the naive guess has right last."""
        for places, counts in self._weights if weighted else self._cells:
            cells.flat[places] += counts

    def sums(self, group_rows: int) -> ClassSums | None:
        if not (self._labels and self._finite):
            return None
        chances = np.concatenate(self._chances, 1)
        groups = grouped(chances[0], chances[1], group_rows) if chances.size else np.empty((0, 4))
        groups[:, 3] = 0  # a calibration curve has no use for it, so it is not given away
        only = min(self._predicted) if len(self._predicted) == 1 else None
        counts = self._labels, self._weight, self._right, self._naive_right
        return ClassSums(groups, *counts, *self._auc(), only)

    def _auc(self) -> tuple[float | None, float]:
        """The mean over the classes or labels, and its weight among the sites."""
        width = min(part.shape[1] for part in self._scores)
        scores, truths = (
            np.concatenate([part[:, :width] for part in parts]).T
            for parts in (self._scores, self._truths)
        )
        weight = np.concatenate(self._sampled)
        positives, others = (truths == 1) @ weight, (truths == 0) @ weight
        if not (seen := (positives > 0) & (others > 0)).any():
            return None, 0.0
        areas = [
            np.average(
                estimates.placements(score[own], score[rest], weight[rest]), weights=weight[own]
            )
            for score, own, rest in zip(
                scores[seen], truths[seen] == 1, truths[seen] == 0, strict=True
            )
        ]
        shares = positives[seen] / (positives + others)[seen]
        return fmean(areas), self._weight * fmean(shares * (1 - shares))


class ClassScorer(Scorer[ClassTally]):
    def __init__(self, family: Family, setup: Setup) -> None:
        self._names, self._weighted = setup.names, setup.weighted
        self._classes, self._classes_differ = max(setup.outputs, default=0), len(setup.outputs) > 1
        self._listed = listed = _commonest(self._classes, setup)
        slots = np.full(self._classes + 1, len(listed))
        slots[listed] = np.arange(len(listed))
        binary = family.coding.form == "binary"
        self.tallies = {
            n: ClassTally(site, binary, listed, slots) for n, site in setup.sites.items()
        }

    def add_up(self, tallies: Sequence[ClassTally], sums: Sums) -> None:
        size = len(self._listed) + 1
        cells = np.zeros((2, size, size), np.int64)
        for tally in tallies:
            tally.count_into(cells)
        self._cells = self._weights = sums.total("confusion matrix", cells[None])
        if self._weighted:
            weights = np.zeros(cells.shape)
            for tally in tallies:
                tally.count_into(weights, weighted=True)
            self._weights = sums.total("confusion weights", weights[None])
        self._between = np.zeros(thresholds.SHAPE)
        if self._classes == 2:
            own = sum((tally.between for tally in tallies), self._between)
            self._between = sums.total("threshold counts", own[None])

    def figures(self, site: ClassSums) -> dict[str, Any]:
        return {
            "auc": site.auc,
            "test_labels": site.labels,
            "test_weight": None if site.weight == site.labels else site.weight,
            "one_class": site.only_class is not None and site.right < site.weight,
        }

    def pooled(self, sites: Sequence[ClassSums], sums: Sums, bin_rows: int) -> ClassSums | None:
        share = np.zeros(5)
        for site in sites:
            area = (site.auc or 0) * site.auc_weight
            share += site.weight, site.right, site.naive_right, area, site.auc_weight
        weight, right, naive_right, area, of_area = sums.total("test scores", share[None]).tolist()
        if not weight:
            return None
        groups = common_groups([s.groups for s in sites], sums, BIN_ROWS, bin_rows, spread=False)
        (predicted,) = self._cells.sum((0, 1)).nonzero()
        is_one = len(predicted) == 1 and predicted[0] < len(self._listed)
        only = int(self._listed[predicted[0]]) if is_one else None
        labels, auc = int(self._cells.sum()), area / of_area if of_area else None
        return ClassSums(groups, labels, weight, right, naive_right, auc, of_area, only)

    def added_to(self, summary: Summary, sites: Sequence[ClassSums]) -> Summary:
        found = self._scores(sites)
        if self._classes_differ:  # a class's number means something else at each site
            found = replace(found, classes=[], other_classes=0, confusion=[], calibration=[])
        return replace(
            summary,
            scores=summary.scores and replace(summary.scores, classification=found),
            warnings=self._one_class_warning(summary, sites) + summary.warnings,
        )

    def _name(self, index: int) -> str:
        return self._names[index] if self._names else str(index)

    def _scores(self, sites: Sequence[ClassSums]) -> Classification:
        confusion, others = self._cells.sum(0), self._classes - len(self._listed)
        weights = self._weights.sum(0)
        actual, predicted, naive = weights.sum(1), weights.sum(0), self._weights[1].sum(1)
        classes = [
            ClassScores(
                self._name(index),
                int(confusion[n].sum()),
                _share(weights[n, n], actual[n]),
                _share(naive[n], actual[n]),
                _share(weights[n, n], predicted[n]),
            )
            for n, index in enumerate(self._listed)
        ]
        areas = [(site.auc, site.auc_weight) for site in sites if site.auc is not None]
        bins = binned(np.concatenate([site.groups for site in sites]), BIN_ROWS)
        weight = sum(site.weight for site in sites)
        return Classification(
            accuracy=sum(site.right for site in sites) / weight,
            naive_accuracy=sum(site.naive_right for site in sites) / weight,
            auc=fmean([auc for auc, _ in areas], [n for _, n in areas]) if areas else None,
            classes=classes,
            other_classes=others,
            confusion=(confusion if others else confusion[:-1, :-1]).tolist(),
            calibration=[replace(part, deviation=None) for part in bins],
            thresholds=thresholds.threshold_scores(self._between),
        )

    def _one_class_warning(self, summary: Summary, sites: Sequence[ClassSums]) -> list[str]:
        """An error rate can look good though the model has learnt only which class is commonest."""
        predicted = {site.only_class for site in sites}
        advice = _ADVICE + (_FLAG.format(quoted(self._name(1))) if self._between.any() else "")
        if len(predicted) == 1 and (only := next(iter(predicted))) is not None:
            name = quoted(self._name(only))
            return [f"The models predict one class, {name}, for every test row. {advice}"]
        fewest = NOTABLE_ROWS if None in predicted else 0
        stuck = [
            name
            for name, site in summary.sites.items()
            if site.one_class and (site.test_labels or 0) >= fewest
        ]
        if not stuck:
            return []
        where = f"{counted(len(stuck), 'site')}: {listing(stuck)}"
        return [f"The model predicts one class for every test row at {where}. {advice}"]


def _naive_guess(site: ScoredSite, binary: bool) -> np.ndarray:
    """The class with the most weight. Each label of a multi-label row gets a guess of its own."""
    if binary and len({y.shape[1:] for y, _ in site.known}) == 1:
        y, weight = (torch.cat(parts).cpu().numpy() for parts in zip(*site.known, strict=True))
        return np.asarray((y == 1).T @ weight > (y == 0).T @ weight, np.int64)
    labels, weight = known_labels(site.known)
    return np.array(np.bincount(labels, weight, 1).argmax())


def known_labels(known: list[tuple[Tensor, Tensor]]) -> tuple[np.ndarray, np.ndarray]:
    """All the training labels in a line, and their weights."""
    labels = torch.cat([y.flatten() for y, _ in known]).cpu().numpy()
    weight = torch.cat([w.repeat_interleave(prod(y.shape[1:])) for y, w in known])
    return labels[labels >= 0], weight.cpu().numpy()[labels >= 0]


def _commonest(classes: int, setup: Setup) -> np.ndarray:
    """Collective: the classes to tell apart. The first ones fill any places that are left."""
    if classes <= MOST_CLASSES:
        return np.arange(classes)
    counts = np.zeros(classes, np.int64)
    for site in setup.sites.values():
        own = np.bincount(known_labels(site.known)[0], minlength=classes)[:classes]
        top = np.argsort(-own, kind="stable")[:MOST_CLASSES]
        counts[top] += own[top] * (own[top] >= setup.fewest)
    counts = setup.sums.total("class counts", counts[None])
    return np.sort(np.argsort(-counts, kind="stable")[:MOST_CLASSES])


def area(scores: Tensor, positive: Tensor) -> float:
    """The share of pairs in which the positive scores higher. A tie counts half."""
    others, own = scores[~positive].sort().values, scores[positive]
    below = torch.searchsorted(others, own) + torch.searchsorted(others, own, right=True)
    return below.sum().item() / (2 * len(own) * len(others)) if len(own) and len(others) else nan
