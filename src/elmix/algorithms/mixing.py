"""The paper's algorithm: each agent trains its own model, and then mixes everyone's by P."""

from collections.abc import Callable

from torch import Tensor

from elmix.agents.steps import OwnOptimizers
from elmix.algorithms.base import Algorithm, Round
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.round import Mixing


class Mix(Algorithm[OwnOptimizers]):
    def _make_steps(self) -> OwnOptimizers:
        return OwnOptimizers(self.agents.members, self.agents.flat, self.agents.config)

    def round(self, round: Round, pause: Callable[[], bool]) -> RoundResult:
        # Step 1: θ(i) = θ̄(i) − γ ∇J(i)(θ̄(i)), for each local step.
        losses = self._local_steps(round, self.config.agent.local_steps)

        result = mix(self.mixing, round, losses, pause())
        self._recover(result)
        return result


def mix(mixing: Mixing, round: Round, losses: Tensor, pause: bool) -> RoundResult:
    # Step 2: the principal solves for P. Its result also says if ℓ and the aggregates have
    # settled, which is step 4.
    result = mixing.decide(round.number, losses, round.sample, pause, round.watch)

    # Step 3: θ̄(i) = Σ_j p_ij θ(j).
    mixing.form_aggregates(round.number, result, round.watch)
    return mixing.settle(result, mixing.participant.exchange.mean)
