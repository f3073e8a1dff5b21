"""Classes: the softmax link and cross-entropy. The naive guess is the site's commonest class."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from elmix.config.tuning import Tuning
from elmix.families import estimates
from elmix.families.base import IGNORED, Columns, Family, Wording, prediction_columns
from elmix.families.class_tally import ClassScorer, known_labels
from elmix.families.clusters import INDEPENDENT, Clusters
from elmix.families.estimates import Score
from elmix.families.likelihood import Fit, Likelihood
from elmix.families.scoring_rule import ScoringRule
from elmix.families.tally import Setup


class SoftmaxLikelihood(Likelihood):
    """μ = softmax(s), and ℓ = −log μ_y, plus a decay of the network's centred logits.

    Validation is the blend's Brier score.
    """

    coupling = 2.0  # what one class gains, the others lose

    def __init__(self, tuning: Tuning) -> None:
        self.unit, self.scale = tuning.logit_unit, tuning.class_weight
        self._decay = tuning.logit_decay

    def retuned(self, tuning: Tuning) -> Tuning:
        return replace(tuning, constant=tuning.logit_constant)

    def encode(self, y: Tensor, rows: torch.Size, scores: Tensor) -> Tensor:
        return F.one_hot(y.reshape(rows), scores.shape[-1]).to(scores.dtype)

    def mean(self, scores: Tensor, bend: Tensor) -> Tensor:
        return _log_softmax(scores).exp()

    def fit(self, scores: Tensor, bend: Tensor, y: Tensor, precision: Tensor) -> Fit:
        log_p, network = _log_softmax(scores), scores[..., 1:, :, :]
        squares = (network - network.mean(-1, keepdim=True)).square()
        misfit = (-log_p * y).sum(-3, keepdim=True).add(squares, alpha=self._decay)
        mean = log_p.detach().exp()
        return Fit(misfit, mean - y, mean, misfit.detach())

    def validation(
        self, blended: Tensor, experts: Tensor, y: Tensor, log_noise: Tensor, precision: Tensor
    ) -> Tensor:
        return 2 * (blended - y).square().sum(-1)

    def variance(self, mean: Tensor, log_noise: Tensor) -> Tensor:
        return mean * (1 - mean)

    def output(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-12).log()


def _log_softmax(logits: Tensor) -> Tensor:
    """Over the last axis, for which torch's own is slow when the axis is short."""
    return logits.movedim(-1, 0).log_softmax(0).movedim(0, -1)


class Classes(Family):
    """Predictions are logits (rows, classes, *positions), and targets indices (rows, *positions).

    Some targets may be `IGNORED`. Each label of a multi-label row is a position with two classes.
    """

    kind, metric = "classification", "error_rate"
    wording = Wording(
        "error rate",
        "accuracy",
        lambda error: 1 - error,
        naive_guess="commonest class",
        higher_is_better=True,
        is_share=True,
        score="Brier score",
    )
    categorical = loss_in_nats = True

    def likelihood(self, tuning: Tuning) -> SoftmaxLikelihood:
        return SoftmaxLikelihood(tuning)

    def naive_guess(self, targets: Tensor, weight: Tensor, outputs: int) -> Tensor:
        return F.one_hot(targets.bincount(weight).argmax(), outputs).float()

    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        coding, size = self.coding, prod(output.shape[leading:])
        if coding.form == "binary" or size == 1:  # a single logit becomes two
            logits = output.reshape(*output.shape[:leading], size)
            logits = logits.logit(1e-7) if coding.probabilities else logits
            output = torch.stack([torch.zeros_like(logits), logits], leading)
        else:
            if coding.probabilities:
                output = output.clamp(min=torch.finfo(output.dtype).tiny).log()
            if coding.class_axis == "last":
                output = output.movedim(-1, leading)
        return _squeezed(output, leading + 1)

    def targets(self, y: Tensor) -> Tensor:
        coding = self.coding
        if coding.form == "one_hot":
            most, classes = y.max(1 if coding.class_axis == "first" else -1)
            return _squeezed(classes.where(most > 0, IGNORED), 1)
        wide = y if y.is_floating_point() else y.long()
        if coding.form == "binary":
            wide = wide.reshape(len(y), prod(y.shape[1:]))
            classes, absent = (wide > 0.5).long(), wide == IGNORED
        else:
            classes, absent = wide.long(), wide < 0
        if coding.ignore_index is not None:
            absent = absent | (wide == coding.ignore_index)
        classes = classes.masked_fill(absent, IGNORED)
        if coding.next_token:
            classes = F.pad(classes[..., 1:], (0, 1), value=IGNORED)
        return _squeezed(classes, 1)

    def as_given(self, predictions: Tensor, targets: Tensor, size: int) -> tuple[Tensor, Tensor]:
        coding, last = self.coding, self.coding.class_axis == "last"
        if coding.form == "one_hot":
            targets = F.one_hot(targets.clamp(min=0), predictions.shape[1])
            targets = targets if last else targets.movedim(-1, 1)
        elif coding.next_token:
            targets = F.pad(targets[..., :-1], (1, 0), value=IGNORED)
        if coding.ignore_index is not None:
            targets = targets.masked_fill(targets == IGNORED, coding.ignore_index)
        if coding.form == "binary" or size == 1:
            logits = predictions[:, 1]
            return logits.sigmoid() if coding.probabilities else logits, targets
        predictions = predictions.softmax(1) if coding.probabilities else predictions
        return predictions.movedim(1, -1) if last else predictions, targets

    def fits(self, predictions: Tensor, targets: Tensor) -> bool:
        return predictions.shape[2:] == targets.shape[1:]

    def label_counts(self, targets: Tensor) -> Tensor:
        return (targets >= 0).reshape(len(targets), prod(targets.shape[1:])).sum(1)

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return self.by_label(F.cross_entropy(predictions, targets, reduction="none"), targets)

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        best, guesses = predictions.max(1)
        wrong = (guesses != targets).double().where(~best.isnan(), torch.nan)
        return self.by_label(wrong.where(targets >= 0, 0), targets)

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """1 − P(true class)."""
        surprise = F.cross_entropy(predictions.double(), targets, reduction="none")
        return self.by_label(-torch.expm1(-surprise), targets)

    def decode(
        self, predictions: Tensor, names: Sequence[object] = (), centres: Sequence[float] = ()
    ) -> Columns:
        has_positions = predictions.ndim > 2
        if has_positions and not (predictions.ndim == 3 and self.coding.form == "binary"):
            return prediction_columns(predictions.argmax(1).flatten(1).numpy())
        chances = predictions.double().softmax(1).numpy()
        names = names or range(chances.shape[-1])
        if has_positions:  # the chance that each label is 1
            chances = chances[:, 1]
            columns = prediction_columns((chances > 0.5).astype(np.int64))
        else:
            columns = {"prediction": np.array(names)[chances.argmax(1)]}
        return columns | {f"probability_{name}": chances[:, n] for n, name in enumerate(names)}

    def scorer(self, setup: Setup) -> ClassScorer:
        return ClassScorer(self, setup)

    def scoring_rule(self, known: list[tuple[Tensor, Tensor]]) -> "Brier":
        return Brier(self, known)

    def scores(
        self,
        predictions: Tensor,
        targets: Tensor,
        sites: np.ndarray,
        clusters: Clusters = INDEPENDENT,
    ) -> list[Score]:
        logits, actual = predictions.double().log_softmax(1).numpy(), targets.numpy()
        chances, guess, classes = np.exp(logits), logits.argmax(1), logits.shape[1]
        is_class, is_right = actual[:, None] == np.arange(classes), guess == actual
        order, cases = (np.diff(logits), is_class[:, 1:]) if classes == 2 else (logits, is_class)
        scores = [
            Score("accuracy", None, estimates.share(is_right, clusters)),
            Score("AUC", None, estimates.auc(order, cases, sites, clusters)),
            Score("Brier score", None, estimates.brier(chances, is_class, clusters)),
            Score(
                "calibration slope", None, estimates.calibration_slope(logits, is_class, clusters)
            ),
        ]
        for n in range(classes):
            ratio = estimates.observed_over_expected(chances[:, n], is_class[:, n], clusters)
            scores += [
                Score("recall", n, estimates.share(is_right[actual == n], clusters[actual == n])),
                Score("precision", n, estimates.share(is_right[guess == n], clusters[guess == n])),
                Score("observed/expected", n, ratio),
            ]
        return scores

    def mislabelled(self, y: Tensor, outputs: int) -> Tensor:
        classes = y.long()
        is_class = (classes >= 0) & (classes < outputs)  # any other value marks "no label"
        return classes.where(~is_class, (classes + 1) % outputs).to(y.dtype)

    def examples(self, targets: Tensor, outputs: int) -> tuple[Tensor, Tensor, Tensor]:
        """Every class is in turn, because a site's rows may all have the same."""
        targets = torch.arange(targets.numel()).view(targets.shape) % outputs
        right, wrong = (
            8.0 * F.one_hot(classes, outputs).movedim(-1, 1)
            for classes in (targets, (targets + 1) % outputs)
        )
        return targets, right - right[:, :1], wrong - wrong[:, :1]

    def by_label(self, values: Tensor, targets: Tensor) -> Tensor:
        """Each row's mean over its labels, of values that are zero where it has none."""
        if values.ndim == 1:
            return values
        return values.flatten(1).sum(1) / self.label_counts(targets).clamp(min=1)


def _squeezed(values: Tensor, start: int) -> Tensor:
    """Without the axes of length 1 from `start` on."""
    if 1 not in values.shape[start:]:
        return values
    return values.reshape(*values.shape[:start], *(n for n in values.shape[start:] if n != 1))


class Brier(ScoringRule):
    """|p − y|², halved for two classes. The naive guess is the site's class frequencies."""

    def __init__(self, family: Classes, known: list[tuple[Tensor, Tensor]]) -> None:
        self._family = family
        labels, weight = known_labels(known)
        self._naive = torch.from_numpy(np.bincount(labels, weight, 1) / (weight.sum() or 1))
        shapes = {y.shape[1:] for y, _ in known}
        if family.coding.form == "binary" and len(shapes) == 1 and known[0][0].ndim == 2:
            y, rows = (torch.cat(parts).cpu() for parts in zip(*known, strict=True))
            counts = torch.stack([rows @ (y == n).double() for n in range(2)])  # of each label
            self._naive = counts / counts.sum(0).clamp(min=1e-300)

    def compare(self, joined: Tensor, alone: Tensor, targets: Tensor) -> Tensor:
        classes, naive = joined.shape[1], self._naive
        wide = torch.float64 if joined.numel() < 2**22 else torch.float32
        if naive.shape[1:] != joined.shape[2:]:  # one guess for all positions
            naive = naive.reshape(len(naive), -1).mean(1).view(-1, *[1] * (joined.ndim - 2))
        naive = F.pad(naive.movedim(0, -1), (0, classes - len(naive))).movedim(-1, 0)
        chances = [each.softmax(1, dtype=wide) for each in (joined, alone)]
        chances.append(naive.to(wide).expand_as(joined))
        truth, part = targets.clamp(min=0).unsqueeze(1), 0.5 if classes == 2 else 1.0
        columns = []
        for p in chances:
            misses = p.scatter(1, truth, p.gather(1, truth) - 1)
            columns.append(part * misses.square().sum(1))
        for p in chances[1:]:
            # If the class is drawn from midway between two forecasts, neither is the better.
            gains, midway = 2 * part * (chances[0] - p), (chances[0] + p) / 2
            columns.append((midway * (gains - (midway * gains).sum(1, True)).square()).sum(1))
        by_row = (
            self._family.by_label(c.double().where(targets >= 0, 0), targets) for c in columns
        )
        return torch.stack(list(by_row), 1)
