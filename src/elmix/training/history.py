"""What rank 0 keeps of the rounds, and the records that the ranks make of them."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from torch import Tensor

from elmix.core.serialization import Tree
from elmix.core.text import counted, figure, listing
from elmix.data.federation import Federation
from elmix.evaluation.evaluator import finite, mean
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.messages import SiteOutcome, Standing
from elmix.runs.records import Evaluation, RoundRecord, SiteSummary, Summary
from elmix.runs.scores import DISTRUSTED_BELOW
from elmix.tasks.metrics import Metric

log = logging.getLogger(__name__)

NOTABLE_RISE = 0.2  # of the held-out loss, as a share of its least


def own_record(
    round: int, result: RoundResult, evaluation: Evaluation | None
) -> RoundRecord | None:
    """A round as the hosted sites saw it."""
    if result.own_losses is None:
        return None
    losses = finite(result.own_losses.tolist())
    return RoundRecord(round, losses, None, {}, None, [], None, {}, evaluation, None)


def _doubts(summary: Summary, unexplained: bool) -> list[str]:
    """Why sites stood out. A principal that gives no reasons may still leave some `unexplained`."""
    sentences = []
    for name, site in summary.sites.items():
        is_trusted = site.trust is not None and site.trust >= DISTRUSTED_BELOW
        if site.reason:
            outcome = "keeps its weight, but" if is_trusted else "has little or no weight, because"
            sentences.append(f'Site "{name}" {outcome} {site.reason}.')
        elif unexplained and site.trust is not None and not is_trusted:
            sentences.append(f'The principal distrusted site "{name}": check its labels and units.')
    return sentences


class History:
    def __init__(self, federation: Federation, metric: Metric | None) -> None:
        self._names, self._side = federation.names, federation.side
        self._metric = metric.name if metric else federation.task.metric
        self._higher_is_better = metric is not None and metric.higher_is_better
        self._skipped = federation.skipped
        self._least: tuple[float, int] | None = None  # the held-out loss, and its round
        self.rounds_absent = [0] * len(self._names)
        self.rounds_left_out = [0] * len(self._names)
        self.log_likelihood: float | None = None
        self.trust: Tensor | None = None
        self.p: Tensor | None = None
        self.body: Tensor | None = None
        self.weights: np.ndarray | None = None  # of the sites' gradients
        self.reasons: dict[int, str] = {}  # why the principal distrusted a site in the last round

    def add(
        self,
        round: int,
        result: RoundResult,
        evaluation: Evaluation | None,
        seconds: dict[str, float],
    ) -> RoundRecord | None:
        """None on every rank but 0."""
        if (decision := result.decision) is None or result.losses is None:
            return None
        self.log_likelihood, self.trust = decision.log_likelihood, decision.trust
        self.p, self.body, self.weights = decision.p, decision.body, result.weights
        # A mean that lacks some sites cannot be compared with the last one.
        if evaluation and evaluation.heldout_loss is not None and not result.absent:
            now = (evaluation.heldout_loss, round)
            self._least = min(self._least or now, now)
        for agent, reason in decision.reasons.items():
            if self.reasons.get(agent) != reason:
                log.warning(
                    'site "%s" stands out in round %d: %s', self._names[agent], round, reason
                )
        self.reasons = decision.reasons
        for agent in result.absent:
            self.rounds_absent[agent] += 1
        for agent in result.left_out:
            self.rounds_left_out[agent] += 1
            if self.rounds_left_out[agent] == 1:
                log.warning(
                    'site "%s" is left out of round %d: its parameters, loss or predictions are'
                    " NaN, infinite or absurdly large. It goes on from a healthy aggregate, and"
                    " the summary counts any further rounds",
                    self._names[agent],
                    round,
                )
        return RoundRecord(
            round=round,
            train_loss=finite(result.losses.tolist()),
            log_likelihood=decision.log_likelihood,
            statistics=decision.statistics,
            trust=None if decision.trust is None else decision.trust.tolist(),
            left_out=[self._names[agent] for agent in result.left_out],
            absent=[self._names[agent] for agent in result.absent],
            disagreement=result.disagreement,
            seconds=dict(seconds),
            evaluation=evaluation,
            mixing=decision.p.tolist() if evaluation and decision.p is not None else None,
        )

    def standings(self) -> list[Standing]:
        return [
            Standing(
                None if self.trust is None else self.trust[i].item(),
                None if self.weights is None else self.weights[i].item(),
                self.reasons.get(i),
                self.rounds_left_out[i],
                self.rounds_absent[i],
            )
            for i in range(len(self._names))
        ]

    def blank(self, principal: str, rounds: int, reason: str, best_round: int | None) -> Summary:
        """What the summary of the whole run and those of its sites have in common."""
        return Summary(
            principal=principal,
            rounds=rounds,
            stop_reason=reason,
            log_likelihood=None,
            metric=self._metric,
            higher_is_better=self._higher_is_better,
            test=None,
            heldout_loss=None,
            sites={},
            mixing=None,
            best_round=best_round,
        )

    def of_all_sites(
        self,
        blank: Summary,
        evaluation: Evaluation,
        sizes: Sequence[int],
        outcomes: Sequence[SiteOutcome],
        warnings: list[str],
    ) -> Summary:
        """On rank 0, from what the sites have told it."""
        summary = self._of_sites(blank, range(len(self._names)), sizes, outcomes, self.standings())
        warnings = warnings + _doubts(summary, unexplained=False)
        if rare := [n for n, own in zip(self._names, outcomes, strict=True) if own.withholds]:
            warnings.append(
                f"At {counted(len(rare), 'site')}, nearly all test rows have one class:"
                f" {listing(rare)}. The scores that would count the others are only in such a"
                " site's own report, and the means here are without them."
            )
        return replace(
            summary,
            log_likelihood=self.log_likelihood,
            heldout_loss=evaluation.heldout_loss,
            mixing=None if self.p is None else self.p.tolist(),
            body_mixing=None if self.body is None else self.body.tolist(),
            warnings=warnings + (self._overfitting(evaluation) if blank.best_round is None else []),
            skipped=self._skipped,
        )

    def of_own_sites(
        self,
        blank: Summary,
        evaluation: Evaluation,
        hosted: range,
        sizes: Sequence[int],
        outcomes: Sequence[SiteOutcome],
        standings: Sequence[Standing],
    ) -> Summary:
        """On any rank, from what rank 0 has told it."""
        summary = self._of_sites(blank, hosted, sizes, outcomes, standings)
        warnings = _doubts(summary, unexplained=True)
        loss, count = evaluation.heldout_loss, len(self._names)
        return replace(summary, heldout_loss=loss, warnings=warnings, all_sites=count)

    def _of_sites(
        self,
        blank: Summary,
        agents: range,
        sizes: Sequence[int],
        outcomes: Sequence[SiteOutcome],
        standings: Sequence[Standing],
    ) -> Summary:
        sites = {}
        for i, outcome, standing in zip(agents, outcomes, standings, strict=True):
            fields = asdict(outcome) | asdict(standing)
            side = self._side.of_site(i) if self._side else None
            sites[self._names[i]] = SiteSummary(train_rows=sizes[i], side=side, **fields)
        return replace(
            blank,
            sites=sites,
            test=mean(outcome.test for outcome in outcomes),
            alone=mean(outcome.alone for outcome in outcomes),
            naive=mean(outcome.naive for outcome in outcomes),
        )

    def _overfitting(self, evaluation: Evaluation) -> list[str]:
        if self._least is None or (last := evaluation.heldout_loss) is None:
            return []
        least, round = self._least
        if last - least <= NOTABLE_RISE * abs(least):
            return []
        return [
            f"The held-out loss was {figure(least)} in round {round:,}, and has risen to"
            f" {figure(last)} in the saved models. With stop.keep_best=true, a run ends with the"
            " models of its best round."
        ]

    def state(self) -> Tree:
        return {
            "rounds_left_out": list(self.rounds_left_out),
            "rounds_absent": list(self.rounds_absent),
            "log_likelihood": self.log_likelihood,
            "trust": self.trust,
            "p": self.p,
            "body": self.body,
            "weights": self.weights,
            "reasons": self.reasons,
            "least_heldout_loss": self._least,
        }

    def restore(self, state: Tree) -> None:
        self.rounds_left_out, self.log_likelihood = (
            state["rounds_left_out"],
            state["log_likelihood"],
        )
        self.trust, self.p = state["trust"], state["p"]
        self.rounds_absent = state.get("rounds_absent", [0] * len(self._names))  # not in format 1
        self._least, self.body = state.get("least_heldout_loss"), state.get("body")
        self.reasons, self.weights = state.get("reasons", {}), state.get("weights")
