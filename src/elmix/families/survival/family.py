"""A time to an event: a hazard for each interval. The naive guess is Kaplan and Meier's curve."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from elmix.config.tuning import Tuning
from elmix.families.base import Columns, Family, Wording
from elmix.families.clusters import INDEPENDENT, Clusters
from elmix.families.estimates import Score, mean_loss
from elmix.families.scoring_rule import ScoringRule
from elmix.families.survival import estimates, hazards
from elmix.families.survival.likelihood import HazardLikelihood
from elmix.families.survival.tally import Naive, SurvivalScorer, curves_of, observed_in
from elmix.families.survival.timeline import Timeline
from elmix.families.tally import Setup


class Survival(Family):
    """Predictions are (rows, intervals), and targets (rows, 2): the time, and 1 for an event."""

    kind, metric = "survival", "log_loss"
    wording = Wording(
        "log loss",
        "log loss",
        float,
        naive_guess="Kaplan–Meier curve",
        score="Brier score",
        ranking="concordance",
    )
    loss_in_nats = True

    @property
    def _timeline(self) -> Timeline:
        assert self.timeline is not None
        return self.timeline

    def likelihood(self, tuning: Tuning) -> HazardLikelihood:
        return HazardLikelihood(tuning, self._timeline)

    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        return output

    def targets(self, y: Tensor) -> Tensor:
        return y.float()

    def fits(self, predictions: Tensor, targets: Tensor) -> bool:
        return predictions.shape[1:] == (len(self._timeline.ends),) and targets.shape[1:] == (2,)

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        each = hazards.hazards(self._timeline, predictions)
        return hazards.surprise(each, *hazards.outcomes(self._timeline, targets))

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return self.losses(predictions.double(), targets)

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """The martingale residual."""
        return torch.sub(*self._events(predictions, targets))

    def _events(self, predictions: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's, and those to expect over the intervals that it reached."""
        happened, survived = hazards.outcomes(self._timeline, targets)
        each = hazards.hazards(self._timeline, predictions.double()) * (happened + survived)
        return happened.sum(-1).double(), -torch.expm1(-each).sum(-1)

    def naive_guess(self, targets: Tensor, weight: Tensor, outputs: int) -> Tensor:
        return Naive(self._timeline, [(targets, weight)]).outputs

    def decode(
        self, predictions: Tensor, names: Sequence[object] = (), centres: Sequence[float] = ()
    ) -> Columns:
        outputs = predictions.double()
        median = hazards.median(self._timeline, outputs)
        return {"risk": hazards.risk(outputs).numpy(), "median": median.numpy()}

    def scorer(self, setup: Setup) -> SurvivalScorer:
        return SurvivalScorer(self._timeline, self.errors, setup)

    def scoring_rule(self, known: list[tuple[Tensor, Tensor]]) -> "CensoredBrier":
        return CensoredBrier(self._timeline, known)

    def scores(
        self,
        predictions: Tensor,
        targets: Tensor,
        sites: np.ndarray,
        clusters: Clusters = INDEPENDENT,
    ) -> list[Score]:
        weights, risk = clusters.relative(len(sites)), hazards.risk(predictions.double()).numpy()
        times, curves = curves_of(self._timeline, predictions)
        right, whole, misses = np.zeros((3, len(sites)))
        for site in np.unique(sites):
            rows = sites == site
            observed = observed_in(targets[rows], weights[rows])
            right[rows], whole[rows] = observed.pairs(risk[rows])
            survived, counts = observed.brier_weights(times)
            misses[rows] = (counts * (curves[rows] - survived) ** 2).sum(1)
        happened, expected = (part.numpy() for part in self._events(predictions, targets))
        ratio = estimates.observed_over_expected(happened, expected, clusters)
        events = int(targets[:, 1].sum())
        return [
            Score("concordance", None, estimates.concordance(right, whole, events, clusters)),
            Score("Brier score", None, mean_loss(misses, max(misses.max(), 0.5), clusters)),
            Score("observed/expected", None, ratio),
        ]

    def mislabelled(self, y: Tensor, outputs: int) -> Tensor:
        """Early times become late ones, and the other way round."""
        ends = y.new_tensor(self._timeline.ends)
        mirrored = ends.flip(0)[torch.searchsorted(ends[:-1], y[..., 0].contiguous())]
        return torch.stack([mirrored, torch.ones_like(mirrored)], -1)

    def examples(self, targets: Tensor, outputs: int) -> tuple[Tensor, Tensor, Tensor]:
        right = 8 * hazards.outcomes(self._timeline, targets)[0] - 4
        return targets, right, -right


class CensoredBrier(ScoringRule):
    """(S(t) − survived to t)², weighted for censoring, in the mean over the intervals' ends."""

    def __init__(self, timeline: Timeline, known: list[tuple[Tensor, Tensor]]) -> None:
        self._timeline, self._naive = timeline, Naive(timeline, known).curve

    def expect(self, tested: Callable[[], list[tuple[Tensor, Tensor]]]) -> None:
        y, weight = (torch.cat(parts).cpu() for parts in zip(*tested(), strict=True))
        self._site = observed_in(y, weight.numpy())

    def compare(self, joined: Tensor, alone: Tensor, targets: Tensor) -> Tensor:
        (times, own), (_, other) = (curves_of(self._timeline, each) for each in (joined, alone))
        observed = observed_in(targets, np.ones(len(targets)))
        survived, counts = observed.brier_weights(times, self._site)
        columns = [(counts * (curve - survived) ** 2).sum(1) for curve in (own, other, self._naive)]
        shares = counts.mean(0)
        for curve in (other, self._naive):
            # If the time is drawn from midway between two curves, neither is the better.
            chances = -np.diff((own + curve) / 2, append=0)  # of an event just after each end
            gains = (2 * shares * (own - curve)).cumsum(1)
            columns.append(((chances * gains**2).sum(1) - (chances * gains).sum(1) ** 2).clip(0))
        return torch.from_numpy(np.stack(columns, 1))
