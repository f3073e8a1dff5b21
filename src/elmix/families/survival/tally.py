"""The sums of a site's test rows, and the scores and curves that they add up to."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.core.messages import message
from elmix.families.estimates import FEWEST_CASES
from elmix.families.survival import hazards
from elmix.families.survival.estimates import Observed
from elmix.families.survival.timeline import FEWEST_AT_RISK, Timeline
from elmix.families.tally import ScoredSite, Scorer, Setup, Tally
from elmix.federation.sums import Sums
from elmix.runs.records import RiskGroup, Summary, SurvivalScores

CELLS, REACH = 128, 4.0  # of the grid on which the risk groups are cut, in log hazard ratios
MOST_GROUPS, GROUP_ROWS = 3, 15

Errors = Callable[[Tensor, Tensor], Tensor]


def observed_in(targets: Tensor, weight: np.ndarray) -> Observed:
    time, event = targets.cpu().numpy().T
    return Observed(time, event > 0, weight)


def curves_of(timeline: Timeline, predictions: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The intervals' ends, rounded as the targets are, and each row's survival to them."""
    curves = hazards.survival(timeline, predictions.cpu().double(), timeline.ends)
    return np.array(timeline.ends, np.float32), curves.numpy()


class Naive:
    """What a site's training rows say of the time, without their inputs."""

    def __init__(self, timeline: Timeline, known: list[tuple[Tensor, Tensor]]) -> None:
        y, weight = (torch.cat(parts).cpu() for parts in zip(*known, strict=True))
        weight = weight.double() / weight.mean()
        ends = np.array(timeline.ends, np.float32)
        self.curve = observed_in(y, weight.numpy()).kaplan_meier(ends)
        # The curve may call an event impossible, so for the log loss each interval gets one more,
        # with as many rows as that takes at all sites together.
        happened, survived = (weight @ part.double() for part in hazards.outcomes(timeline, y))
        baseline = torch.tensor(timeline.baseline).double()
        usual = -torch.expm1(-baseline.exp())
        chance = ((happened + 1) / (happened + survived + 1 / usual)).clamp(max=1 - 1e-9)
        self.outputs = (-torch.log1p(-chance)).log() - baseline


@message
class SurvivalSums:
    """Sums of the site's test scores, over all its test rows.

    It goes to rank 0 at the end, unless only totals may leave a site.
    """

    rows: float
    weight: float
    events: float
    brier: float  # these two are times the weight
    naive_brier: float
    right_pairs: float
    pairs: float

    @property
    def concordance(self) -> float | None:
        return self.right_pairs / self.pairs if self.pairs and self.events >= FEWEST_CASES else None


class SurvivalTally(Tally):
    """It keeps the rows, because each one's score depends on how the others were censored."""

    def __init__(self, site: ScoredSite, timeline: Timeline, errors: Errors, least: int) -> None:
        super().__init__(site)
        self._least = least  # rows, that go into a risk group together
        self._timeline, self._errors, self._naive = timeline, errors, Naive(timeline, site.known)
        self._batches: list[tuple[Tensor, ...]] = []

    def add(self, predictions: Tensor, targets: Tensor, weight: np.ndarray) -> None:
        self._batches.append((predictions.cpu().double(), targets, torch.from_numpy(weight)))

    @property
    def rows(self) -> list[Tensor]:
        """Their predictions, targets and weights."""
        return [torch.cat(parts) for parts in zip(*self._batches, strict=True)]

    @property
    def naive_error(self) -> float | None:
        if not self._batches:
            return None
        _, targets, weight = self.rows
        return float(self._errors(self._naive.outputs, targets) @ weight / weight.sum())

    def sums(self, group_rows: int) -> SurvivalSums | None:
        if not self._batches or not self.rows[0].isfinite().all():
            return None
        predictions, targets, weight = self.rows
        observed = observed_in(targets, weight.numpy())
        times, curves = curves_of(self._timeline, predictions)
        survived, counts = observed.brier_weights(times)
        misses = (counts * (curve - survived) ** 2 for curve in (curves, self._naive.curve))
        briers = (observed.weight @ each for each in misses)
        pairs = observed.pairs(hazards.risk(predictions).numpy())
        parts = observed.weight, observed.event, *briers, *pairs
        return SurvivalSums(float(len(weight)), *(float(np.sum(part)) for part in parts))

    def by_risk(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's cell of the grid, and what it adds to a life table.

        That is (rows, 5, intervals): 1 if it survived half of the interval, its weight, and times
        that weight its event, the part that it survived, and its predicted survival.
        """
        predictions, targets, weight = self.rows
        logs, cells = predictions.mean(1).numpy(), np.zeros(len(weight), np.int64)
        for rows in np.array_split(logs.argsort(), np.clip(len(logs) // self._least, 1, CELLS)):
            cells[rows] = np.clip((logs[rows].mean() / REACH + 1) / 2 * CELLS, 0, CELLS - 1)
        happened, survived = (part.numpy() for part in hazards.outcomes(self._timeline, targets))
        curves = curves_of(self._timeline, predictions)[1]
        weighted = [np.ones_like(curves), happened, survived, curves]
        parts = [survived >= 0.5, *(weight.numpy()[:, None] * each for each in weighted)]
        return cells, np.stack(parts, 1)


class SurvivalScorer(Scorer[SurvivalTally]):
    def __init__(self, timeline: Timeline, errors: Errors, setup: Setup) -> None:
        self._timeline, least = timeline, 1 if setup.fewest == 1 else FEWEST_AT_RISK
        self._groups: list[RiskGroup] = []
        self.tallies = {
            name: SurvivalTally(site, timeline, errors, least) for name, site in setup.sites.items()
        }

    def add_up(self, tallies: Sequence[SurvivalTally], sums: Sums) -> None:
        """The groups are cut before any target is added, so that each has enough rows."""
        sites = [tally.by_risk() for tally in tallies]
        cells = np.concatenate([np.zeros(0, np.int64), *(cells for cells, _ in sites)])
        counts = sums.total("prediction histogram", np.bincount(cells, minlength=CELLS)[None])
        self._groups = []
        if cuts := _cuts(counts):
            share = np.zeros((len(cuts), 5, len(self._timeline.ends)))
            for cells, parts in sites:
                np.add.at(share, np.searchsorted(cuts, cells, "right"), parts)
            sizes = np.diff(np.append(0, counts.cumsum())[[0, *cuts]]).tolist()
            self._groups = list(map(_risk_group, sizes, sums.total("life tables", share[None])))

    def figures(self, site: SurvivalSums) -> dict[str, Any]:
        weight = None if site.weight == site.rows else site.weight
        return {"auc": site.concordance, "test_weight": weight}

    def pooled(self, sites: Sequence[SurvivalSums], sums: Sums, bin_rows: int) -> Any:
        shares = np.array([astuple(site) for site in sites]).reshape(-1, 7)
        total = SurvivalSums(*sums.total("survival scores", shares).tolist())
        return total if total.weight else None

    def added_to(self, summary: Summary, sites: Sequence[SurvivalSums]) -> Summary:
        total = SurvivalSums(*np.sum([astuple(site) for site in sites], 0).tolist())
        briers = total.brier / total.weight, total.naive_brier / total.weight
        found = SurvivalScores(
            round(total.events), total.concordance, *briers, self._timeline.ends, self._groups
        )
        return replace(summary, scores=summary.scores and replace(summary.scores, survival=found))


def _cuts(counts: np.ndarray) -> list[int]:
    """The cells before which groups of about equal size end. None if the rows are too few."""
    passed, total = counts.cumsum(), counts.sum()
    for groups in range(MOST_GROUPS, 0, -1):
        wanted = total * np.arange(1, groups + 1) / groups
        last = np.abs(passed - wanted[:, None]).argmin(1)
        if np.diff(passed[last], prepend=0).min() >= GROUP_ROWS:
            return (last + 1).tolist()
    return []


def _risk_group(rows: int, table: np.ndarray) -> RiskGroup:
    """Its curves end where few of its rows are left."""
    weight, happened, survived, predicted = table[1:, table[0] > FEWEST_AT_RISK - 0.5]
    observed = (survived / (happened + survived)).cumprod()
    return RiskGroup(rows, (predicted / weight).tolist(), observed.tolist())
