"""Rank 0's half of a round. It works from the agents' reports, and needs no site, model or rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from elmix.config.schema import StopConfig
from elmix.core.serialization import Tree
from elmix.errors import Diverged
from elmix.mixing.convergence import Convergence
from elmix.mixing.health import HealthCheck
from elmix.mixing.messages import AgentReport
from elmix.mixing.rules import mixing_rule
from elmix.principals.base import Decision, Evidence, Principal


@dataclass(frozen=True)
class RoundResult:
    left_out: list[int]  # agents whose models were unusable
    settled: bool
    pause: bool  # some rank was asked to stop
    # The rest is known on rank 0 only.
    decision: Decision | None = None
    losses: Tensor | None = None  # (k,) training losses, if the agents gave any
    disagreement: float = 0.0  # root mean square distance of the agents from their mean


class Coordinator:
    def __init__(
        self,
        principal: Principal,
        health: HealthCheck,
        sample_weights: Tensor,
        stop: StopConfig | None,
    ) -> None:
        """`sample_weights` say how many parameters each one in a report's sample stands for."""
        self.principal, self.health = principal, health
        self._sample_weights, self._stop = sample_weights, stop
        self._convergence = Convergence()

    @property
    def settled(self) -> bool:
        stop = self._stop
        return stop is not None and stop.tolerance > 0 and self._convergence.rounds >= stop.patience

    def decide(
        self,
        round: int,
        reports: Sequence[AgentReport],
        rows: Tensor | None,
        predictions: Tensor | None,
        distances: Tensor | None,
    ) -> RoundResult:
        """Leave out the broken agents, and ask the principal for P."""
        norms = torch.cat([report.norms for report in reports])
        sample = torch.cat([report.sample for report in reports])
        losses = join([report.losses for report in reports])
        healthy = self.health.healthy(norms, losses, predictions)
        if not healthy.any():
            raise Diverged(
                f"all agents diverged in round {round}: their parameters, losses or predictions"
                " are NaN, infinite or absurdly large. Lower the learning rate (agent.lr)"
            )
        left_out = (~healthy).nonzero().flatten().tolist()
        for values in (sample, predictions, distances, None if distances is None else distances.T):
            if left_out and values is not None:
                values[left_out] = 0
        decision = self.principal.decide(Evidence(round, healthy, rows, predictions, distances))

        spread = sample[healthy] - sample[healthy].mean(0)
        disagreement = (spread.square().mean(0) * self._sample_weights).sum().sqrt().item()
        if self._stop is not None:
            aggregates = torch.empty_like(sample)
            mixing_rule(self.principal, decision.p, left_out)(sample, aggregates)
            self._convergence.update(decision.log_likelihood, aggregates, self._stop.tolerance)
        pause = any(report.pause for report in reports)
        return RoundResult(left_out, self.settled, pause, decision, losses, disagreement)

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


def join(parts: Sequence[Tensor | None]) -> Tensor | None:
    given = [part for part in parts if part is not None]
    return torch.cat(given) if given else None
