"""Rank 0's half of a round. It works from the agents' reports, and needs no site, model or rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from elmix.config.schema import StopConfig
from elmix.core.serialization import Tree
from elmix.distributed.layout import Layout
from elmix.errors import Diverged
from elmix.mixing.convergence import Convergence
from elmix.mixing.health import HealthCheck
from elmix.mixing.messages import AgentReport, MixPlan
from elmix.mixing.participation import favour_trained
from elmix.mixing.rules import mixing_rule
from elmix.principals.base import Decision, Evidence, Principal

T = TypeVar("T")


@dataclass(frozen=True)
class RoundResult:
    left_out: list[int]  # agents whose models were unusable
    settled: bool
    pause: bool  # some rank was asked to stop
    plan: MixPlan = field(default_factory=MixPlan)  # this rank's part of the decision
    # The rest is known on rank 0 only.
    decision: Decision | None = None
    losses: Tensor | None = None  # (k,) training losses, if the agents gave any
    disagreement: float | None = None  # root mean square distance of the agents from their mean
    absent: Sequence[int] = ()  # the agents of lost ranks, which `left_out` does not list
    resting: Sequence[int] = ()  # healthy agents whose models held nothing new
    weights: np.ndarray | None = None  # (k,) of the sites' gradients, in shared steps
    own_losses: Tensor | None = None  # of the hosted agents, on every rank


class Coordinator:
    def __init__(
        self,
        principal: Principal,
        layout: Layout,
        has_rows: Tensor,
        health: HealthCheck,
        sample_weights: Tensor,
        stop: StopConfig | None,
    ) -> None:
        """`sample_weights` say how many parameters each one in a report's sample stands for."""
        self.principal, self.health = principal, health
        self._sample_weights, self._stop = sample_weights, stop
        self._layout, self._convergence = layout, Convergence()
        self._has_rows, self._absent = has_rows, list[int]()
        self.models_go_stale = True  # while their ranks are away

    @property
    def settled(self) -> bool:
        stop = self._stop
        return stop is not None and stop.tolerance > 0 and self._convergence.rounds >= stop.patience

    def assess(
        self,
        round: int,
        reports: Sequence[AgentReport | None],
        trained: Tensor | None,
        rows: Tensor | None,
        predictions: Tensor | None,
        distances: Tensor | None,
    ) -> Evidence:
        """What the principal may see, without the broken agents. A lost rank has no report."""
        layout = self._layout
        norms = by_agent([r.norms if r else None for r in reports], layout)
        sample = by_agent([r.sample if r else None for r in reports], layout)
        losses = by_agent([r.losses if r else None for r in reports], layout)
        assert norms is not None
        known = losses if losses is None or trained is None else losses.where(trained, 0)
        healthy = self.health.healthy(norms, known, predictions) & self._has_rows
        if not healthy.any():
            raise Diverged(
                f"all agents diverged in round {round}: their parameters, losses or predictions"
                " are NaN, infinite or absurdly large. Lower the learning rate (agent.lr)"
            )
        unusable = (~healthy).nonzero().flatten().tolist()
        for values in (sample, predictions, distances, None if distances is None else distances.T):
            if unusable and values is not None:
                values[unusable] = 0
        absent = [a for rank, r in enumerate(reports) if r is None for a in layout.hosted(rank)]
        if self.models_go_stale and (returned := sorted(set(self._absent) - set(absent))):
            trained = torch.ones_like(healthy) if trained is None else trained.clone()
            trained[returned] = False
        self._absent = absent
        summaries = by_site([report.summaries if report else None for report in reports], layout)
        return Evidence(round, healthy, rows, predictions, distances, summaries, trained, sample)

    def offers(self, evidence: Evidence) -> list[Decision]:
        return [self._applicable(offer, evidence) for offer in self.principal.offers(evidence)]

    def decide(self, evidence: Evidence, reports: Sequence[AgentReport | None]) -> RoundResult:
        """Ask the principal for P, on the evidence that `assess` made of these reports."""
        decision = self._applicable(self.principal.decide(evidence), evidence)
        healthy, sample, absent = evidence.healthy, evidence.sample, self._absent
        unusable = (~healthy).nonzero().flatten().tolist()
        resting = (healthy & ~evidence.active).nonzero().flatten().tolist()
        losses = by_agent([r.losses if r else None for r in reports], self._layout)

        disagreement = None
        if sample is not None:
            spread = sample[healthy] - sample[healthy].mean(0)
            disagreement = (spread.square().mean(0) * self._sample_weights).sum().sqrt().item()
        if sample is not None and self._stop is not None:
            aggregates = torch.empty_like(sample)
            mixing_rule(self.principal, decision.p, unusable + resting)(sample, aggregates)
            self.observe(decision, aggregates)
        pause = any(report.pause for report in reports if report)
        broken = sorted(set(unusable) - set(absent))
        return RoundResult(
            broken, self.settled, pause, MixPlan(), decision, losses, disagreement, absent, resting
        )

    def _applicable(self, decision: Decision, evidence: Evidence) -> Decision:
        """With no body for a model that has no head, and little weight on agents that rested."""
        p, body = decision.p, decision.body if self.principal.setting.has_head else None
        if not torch.equal(active := evidence.active, evidence.healthy):
            p, body = (None if rows is None else favour_trained(rows, active) for rows in (p, body))
        return replace(decision, p=p, body=body)

    def observe(self, decision: Decision, aggregates: Tensor) -> None:
        """Note a sample of the round's aggregates for the stop rule."""
        assert self._stop is not None
        self._convergence.update(decision.log_likelihood, aggregates, self._stop.tolerance)

    def review(self, round: int, rows: Tensor, predictions: Tensor) -> None:
        """Show the principal what the aggregates predict."""
        finite = predictions.flatten(1).isfinite().all(1)
        predictions[~finite] = 0
        if finite.any():
            self.principal.review(Evidence(round, finite, rows, predictions))

    def state(self) -> Tree:
        return {
            "principal": self.principal.state(),
            "settling": {
                "log_likelihood": self._convergence.log_likelihood,
                "aggregates": self._convergence.aggregates,
                "rounds": self._convergence.rounds,
            },
            "usual_norm": self.health.usual_norm,
        }

    def restore(self, state: Tree) -> None:
        self.principal.restore(state["principal"])
        old = state["settling"]
        self._convergence = Convergence(old["log_likelihood"], old["aggregates"], old["rounds"])
        self.health.usual_norm = state["usual_norm"]


def by_site(parts: Sequence[Mapping[int, T] | None], layout: Layout) -> dict[int, T]:
    """Each rank's items, joined. No rank speaks for another's sites."""
    return {
        site: part[site]
        for rank, part in enumerate(parts)
        if part
        for site in layout.hosted(rank)
        if site in part
    }


def by_agent(parts: Sequence[Tensor | None], layout: Layout) -> Tensor | None:
    """Each rank's values for its agents, joined. They are NaN for a rank that gave none."""
    given = [part for part in parts if part is not None and len(part)]
    if not given:
        return None
    if len(given) < len(parts):
        blank = torch.full_like(given[0][:1], torch.nan)
        given = [
            part if part is not None and count else blank.expand(count, *blank.shape[1:])
            for part, count in zip(parts, layout.counts, strict=True)
        ]
    return torch.cat(given)
