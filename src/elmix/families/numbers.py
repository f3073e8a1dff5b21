"""Numbers: the identity link and the squared error. The naive guess is the site's mean."""

from collections.abc import Sequence
from dataclasses import replace
from math import isclose, prod, sqrt
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from elmix.config.tuning import Tuning
from elmix.core.messages import message
from elmix.families import estimates
from elmix.families.base import Columns, Family, Wording, prediction_columns
from elmix.families.clusters import INDEPENDENT, Clusters
from elmix.families.estimates import Score
from elmix.families.likelihood import Fit, Likelihood
from elmix.families.scoring_rule import ScoringRule
from elmix.families.tally import ScoredSite, Scorer, Setup, Tally, binned, common_groups, grouped
from elmix.federation.sums import Sums
from elmix.runs.records import Summary, TargetScores

MOST_TARGETS = 32  # more outputs than this are scored as one
BIN_ROWS = 5
CALMEST = 4  # times the test rows' noise is the most that is inferred from the training rows


class HuberLikelihood(Likelihood):
    """μ(s) = s + c (√(s² + 4) − 2), ℓ = Huber((μ − y) √precision) / μ′(s).

    The link is a learnt hyperbola: like exp it suits prices and counts, but its tails are straight.
    As in a Poisson model, the noise is taken to grow with its slope. Validation is Gaussian: with
    a fixed precision for the blend, and with the learnt noise for each expert.
    """

    unit = scale = 1.0

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning

    def encode(self, y: Tensor, rows: torch.Size, scores: Tensor) -> Tensor:
        return y.reshape(*rows, -1)

    def mean(self, scores: Tensor, bend: Tensor) -> Tensor:
        return self._link(scores, bend)[0]

    def _link(self, scores: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
        """μ, and μ′ as a constant."""
        pairs = zip(self._tuning.most_bend, bend.unbind(-3), strict=True)
        bend = torch.stack([most * own for most, own in pairs], -3)
        root = (scores.square() + 4).sqrt()
        return torch.addcmul(scores, bend, root - 2), 1 + bend.detach() * (scores / root).detach()

    def fit(self, scores: Tensor, bend: Tensor, y: Tensor, precision: Tensor) -> Fit:
        (mean, slope), limit = self._link(scores, bend), self._tuning.huber
        root, weight = precision.sqrt().unsqueeze(-2), slope.clamp(min=0.1).reciprocal()
        error = (mean - y) * root
        huber = F.huber_loss(error, torch.zeros_like(error), reduction="none", delta=limit)
        pull = error.detach().clamp(-limit, limit) * root * weight * slope
        return Fit(weight * huber, pull, mean.detach(), (mean.detach() - y).square() / y.shape[-1])

    def validation(
        self, blended: Tensor, experts: Tensor, y: Tensor, log_noise: Tensor, precision: Tensor
    ) -> Tensor:
        surprise = (experts - y.unsqueeze(-2)).square() * (-log_noise).exp() + log_noise
        return ((blended - y).square() * precision.amax(-2) + surprise.sum(-2)).sum(-1) / 2

    def variance(self, mean: Tensor, log_noise: Tensor) -> Tensor:
        return log_noise.exp()

    def usual(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y = y.reshape(len(y), -1)
        # One made-up row, a unit away, keeps a small or constant site from a range of nothing.
        return y.mean(0), (y.var(0, correction=0) + 1 / len(y)).sqrt()

    def draw_in(self, mean: Tensor, centre: Tensor, deviation: Tensor, kept: Tensor) -> Tensor:
        """A wild input can carry a prediction far beyond all that the site has seen."""
        limit = self._tuning.usual_range * deviation
        return mean.clamp(centre - limit, centre + limit).lerp(mean, kept)


class Numbers(Family):
    """Predictions and targets are both (rows, outputs)."""

    kind, metric = "regression", "mse"
    wording = Wording("mean squared error", "RMSE", sqrt, naive_guess="mean")

    def likelihood(self, tuning: Tuning) -> HuberLikelihood:
        return HuberLikelihood(tuning)

    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        return output.reshape(*output.shape[:leading], prod(output.shape[leading:]))

    def targets(self, y: Tensor) -> Tensor:
        return self.predictions(y.to(torch.promote_types(y.dtype, torch.float32)))

    def fits(self, predictions: Tensor, targets: Tensor) -> bool:
        return predictions.shape[1:] == targets.shape[1:]

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return _by_row((predictions - targets.reshape_as(predictions)).square())

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        misses = predictions.double() - targets.reshape_as(predictions)
        if self.scale is not None:
            misses = misses * misses.new_tensor(self.scale)
        return _by_row(misses.square())

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """y − h(x), averaged over the outputs."""
        return _by_row(targets.reshape_as(predictions) - predictions.double())

    def decode(
        self, predictions: Tensor, names: Sequence[object] = (), centres: Sequence[float] = ()
    ) -> Columns:
        values = self.predictions(predictions).double().numpy()
        return prediction_columns(values * self.scale + centres if self.scale else values, names)

    def scorer(self, setup: Setup) -> "NumberScorer":
        return NumberScorer(self, setup)

    def scoring_rule(self, known: list[tuple[Tensor, Tensor]]) -> "SquaredError":
        return SquaredError(self, known)

    def scores(
        self,
        predictions: Tensor,
        targets: Tensor,
        sites: np.ndarray,
        clusters: Clusters = INDEPENDENT,
    ) -> list[Score]:
        actual = targets.double().numpy() * (self.scale or 1)
        errors = actual - predictions.double().numpy() * (self.scale or 1)
        scores = []
        for n, (error, target) in enumerate(zip(errors.T, actual.T, strict=True)):
            scores.append(Score("RMSE", n, estimates.rmse(error, clusters)))
            scores.append(Score("R²", n, estimates.r2(error, target, clusters)))
        return scores

    def mislabelled(self, y: Tensor, outputs: int) -> Tensor:
        return 1 - y if self.coding.form == "binary" and ((y == 0) | (y == 1)).all() else -y

    def examples(self, targets: Tensor, outputs: int) -> tuple[Tensor, Tensor, Tensor]:
        return targets, targets, -1 - targets


def _by_row(values: Tensor) -> Tensor:
    return values if values.ndim == 1 else values.flatten(1).mean(1)


def _stacked(known: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Targets (rows, outputs) and weights (rows, 1). Rows of different lengths have one output."""
    if len({y.shape[1] for y, _ in known}) > 1:
        known = [(y.reshape(-1, 1), w.repeat_interleave(y.shape[1])) for y, w in known]
    y, weight = (torch.cat(parts) for parts in zip(*known, strict=True))
    return y, weight.to(y)[:, None]


class SquaredError(ScoringRule):
    def __init__(self, family: Numbers, known: list[tuple[Tensor, Tensor]]) -> None:
        y, weight = (part.cpu().double() for part in _stacked(known))
        self._errors, self._naive = family.errors, (weight * y).sum(0) / weight.sum()
        self._spread = float(self._errors(self._guess(y), y) @ weight / weight.sum())

    def _guess(self, targets: Tensor) -> Tensor:
        fits = len(self._naive) == targets.shape[1]
        return (self._naive if fits else self._naive.mean()).expand_as(targets)

    def compare(self, joined: Tensor, alone: Tensor, targets: Tensor) -> Tensor:
        others = alone, self._guess(targets)
        errors = [self._errors(predictions, targets) for predictions in (joined, *others)]
        # The gain is 2 (joined − other) y, and a constant. Several outputs may share their noise.
        return torch.stack(errors + [4 * self._errors(joined, other) for other in others], 1)

    def noise(self, errors: np.ndarray) -> float:
        """The least error, and more if the test rows lack the extremes of the training rows."""
        return errors.min() * (np.clip(self._spread / errors[2], 1, CALMEST) if errors[2] else 1)

    def spread(self, errors: np.ndarray) -> float:
        return self._spread


@message
class NumberSums:
    """Sums of the site's test targets and errors, over all its test rows and over small groups.

    It goes to rank 0 at the end, unless only totals may leave a site.
    """

    groups: list[np.ndarray]  # for each target, as `grouped` has them
    moments: np.ndarray  # (targets, 5), as `_merged` has them
    weight: float | None  # of the rows, unless that is their number


class NumberTally(Tally):
    """In the targets' own units, but for their centre."""

    def __init__(self, site: ScoredSite, scale: Sequence[float] | None) -> None:
        super().__init__(site)
        y, weight = _stacked(site.known)
        self._guess = ((weight * y).sum(0) / weight.sum()).cpu().double().numpy()
        self._scale, self._weight = scale or 1, 0.0
        self._moments: list[np.ndarray] = []
        self._pairs: list[np.ndarray] = []  # (2, sample, targets)

    def add(self, predictions: Tensor, targets: Tensor, weight: np.ndarray) -> None:
        self._weight += float(weight.sum())
        values = np.empty((3, *targets.shape))
        values[0], values[1] = predictions.cpu().double().numpy(), targets.numpy()
        values[2] = self._guess if len(self._guess) == targets.shape[1] else self._guess.mean()
        values *= self._scale
        if targets.shape[1] > MOST_TARGETS:
            values, weight = values.reshape(3, -1, 1), weight.repeat(targets.shape[1])
        predicted, actual, naive = values
        mean = actual[0] + np.average(actual - actual[0], 0, weight)  # exact for a constant
        squares = [(weight[:, None] * (actual - to) ** 2).sum(0) for to in (mean, predicted, naive)]
        self._moments.append(np.stack([np.full_like(mean, weight.sum()), mean, *squares], 1))
        self._pairs.append(values[:2, self._sample(len(actual), len(mean), len(targets))])

    @property
    def naive_error(self) -> float | None:
        if not self._moments:
            return None
        total = np.concatenate(self._moments).sum(0)
        return float(total[4] / total[0])

    def sums(self, group_rows: int) -> NumberSums | None:
        if not self._moments or not all(np.isfinite(part).all() for part in self._moments):
            return None
        moments = _merged(self._moments)
        pairs = np.concatenate([part.reshape(2, -1, len(moments)) for part in self._pairs], 1)
        groups = [
            grouped(pairs[0, :, target], pairs[1, :, target], group_rows)
            for target in range(len(moments))
        ]
        return NumberSums(groups, moments, None if self._weight == self._rows else self._weight)


class NumberScorer(Scorer[NumberTally]):
    def __init__(self, family: Family, setup: Setup) -> None:
        self._names, self._centres = setup.names, setup.centres
        outputs = max(setup.outputs, default=1)
        self._targets = outputs if len(setup.outputs) == 1 and outputs <= MOST_TARGETS else 1
        self.tallies = {name: NumberTally(site, family.scale) for name, site in setup.sites.items()}

    def figures(self, site: NumberSums) -> dict[str, Any]:
        return {"r2": _r2(site.moments), "test_weight": site.weight}

    def pooled(self, sites: Sequence[NumberSums], sums: Sums, bin_rows: int) -> NumberSums | None:
        # A row for each target, and a last one for the sites whose rows have another length.
        share = np.zeros((self._targets + 1, 5))
        for site in sites:
            raw, (weight, mean) = site.moments.copy(), site.moments.T[:2]
            raw[:, 1], raw[:, 2] = weight * mean, raw[:, 2] + weight * mean**2
            if len(raw) == self._targets:
                share[:-1] += raw
            else:
                share[-1] += raw.sum(0)
        total = sums.total("test moments", share[None])
        moments = total.sum(0, keepdims=True) if total[-1, 0] else total[:-1]
        if not moments[0, 0]:
            return None
        for own in moments:
            own[1] /= own[0]
            level = own[0] * own[1] ** 2
            own[2] = 0 if isclose(own[2], level, rel_tol=1e-13) else own[2] - level
        count = len(moments)
        by_target = [[g for site in sites for g in site.groups[n::count]] for n in range(count)]
        groups = [common_groups(parts, sums, BIN_ROWS, bin_rows) for parts in by_target]
        return NumberSums(groups, moments, None)

    def added_to(self, summary: Summary, sites: Sequence[NumberSums]) -> Summary:
        moments = _merged([site.moments for site in sites])
        names, centres, count = self._names, self._centres, len(moments)
        if len(names) != count:
            names = [f"output {n}" for n in range(count)] if count > 1 else ["output"]
            centres = [0.0] * count
        targets = []
        for n, (name, centre, own) in enumerate(zip(names, centres, moments, strict=True)):
            groups = np.concatenate([g for site in sites for g in site.groups[n::count]])
            bins = binned(groups + np.array([0, centre, centre, 0]), BIN_ROWS)
            errors = sqrt(own[3] / own[0]), sqrt(own[4] / own[0])
            targets.append(TargetScores(name, *errors, _r2(own[None]), _r2(own[None], 4), bins))
        return replace(summary, scores=summary.scores and replace(summary.scores, targets=targets))


def _merged(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Parts (targets, 5) as one: the rows' weight, the targets' mean, and three sums of squares.

    Those are about the mean, of the model's errors, and of the naive guess's. Rows of different
    lengths have no targets in common, so they count as one target.
    """
    is_ragged = len({len(part) for part in parts}) > 1
    moments = np.concatenate(parts)[:, None] if is_ragged else np.stack(parts)
    count, mean = moments[..., 0], moments[..., 1]
    whole = moments.sum(0)
    whole[..., 1] = mean[0] + (count * (mean - mean[0])).sum(0) / whole[..., 0]
    whole[..., 2] += (count * (mean - whole[..., 1]) ** 2).sum(0)
    return whole


def _r2(moments: np.ndarray, column: int = 3) -> float | None:
    """The mean over those of the targets (targets, 5) that vary."""
    varied = moments[moments[:, 2] > 0]
    return float(np.mean(1 - varied[:, column] / varied[:, 2])) if len(varied) else None
