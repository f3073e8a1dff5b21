"""What rank 0 keeps of the rounds, and the records that it makes of them."""

import logging
from collections.abc import Sequence

from torch import Tensor

from elmix.core.serialization import Tree
from elmix.core.text import figure
from elmix.data.federation import Federation
from elmix.evaluation.evaluator import finite, mean
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.messages import SiteOutcome
from elmix.runs.records import Evaluation, RoundRecord, SiteSummary, Summary
from elmix.tasks.metrics import Metric

log = logging.getLogger(__name__)

NOTABLE_RISE = 0.2  # of the held-out loss, as a share of its least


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
        self.p, self.body = decision.p, decision.body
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

    def summary(
        self,
        principal: str,
        rounds: int,
        stop_reason: str,
        evaluation: Evaluation,
        sizes: Sequence[int],
        outcomes: Sequence[SiteOutcome],
        best_round: int | None,
        warnings: list[str],
    ) -> Summary:
        sites = {
            name: SiteSummary(
                test=evaluation.test[i],
                trust=None if self.trust is None else self.trust[i].item(),
                train_rows=sizes[i],
                test_rows=outcome.test_rows,
                rounds_left_out=self.rounds_left_out[i],
                rounds_absent=self.rounds_absent[i],
                alone=outcome.alone,
                naive=outcome.naive,
                gain_error=outcome.gain_error,
                finetune_steps=outcome.finetune_steps,
                side=self._side.of_site(i) if self._side else None,
            )
            for i, (name, outcome) in enumerate(zip(self._names, outcomes, strict=True))
        }
        return Summary(
            principal=principal,
            rounds=rounds,
            stop_reason=stop_reason,
            log_likelihood=self.log_likelihood,
            metric=self._metric,
            higher_is_better=self._higher_is_better,
            test=mean(evaluation.test),
            heldout_loss=evaluation.heldout_loss,
            sites=sites,
            mixing=None if self.p is None else self.p.tolist(),
            body_mixing=None if self.body is None else self.body.tolist(),
            alone=mean(outcome.alone for outcome in outcomes),
            naive=mean(outcome.naive for outcome in outcomes),
            best_round=best_round,
            warnings=warnings
            + self._distrusted()
            + (self._overfitting(evaluation) if best_round is None else []),
            skipped=self._skipped,
        )

    def _distrusted(self) -> list[str]:
        sentences = []
        for agent, reason in sorted(self.reasons.items()):
            is_trusted = self.trust is not None and self.trust[agent] >= 0.5
            outcome = "keeps its weight, but" if is_trusted else "has little or no weight, because"
            sentences.append(f'Site "{self._names[agent]}" {outcome} {reason}.')
        return sentences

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
        self.reasons = state.get("reasons", {})
