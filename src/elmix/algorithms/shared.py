"""`agent.shared_steps`: one common model descends the weighted sum of the sites' gradients.

Each site also trains parameters of its own. The principal sets one weight for each site.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from elmix.agents.flat_steps import CommonSteps
from elmix.algorithms.base import Algorithm, Round
from elmix.core.serialization import Tree
from elmix.mixing.coordinator import RoundResult


class SharedSteps(Algorithm[CommonSteps]):
    def _make_steps(self) -> CommonSteps:
        agents, sizes = self.agents, self.agents.sizes
        batch = agents.config.batch_size or max(sizes)
        assert batch != "auto"
        epoch = sum(sizes) / len(sizes) / batch
        return CommonSteps(agents.members, agents.flat, agents.config, epoch)

    def start(self) -> None:
        self.steps.start(self.sums, len(self.federation.names))

    def round(self, round: Round, pause: Callable[[], bool]) -> RoundResult:
        agents, number = self.agents, round.number
        # A few local steps show the principal where each site would take the common model.
        losses = self._local_steps(round, self.config.agent.local_steps)
        result = self.mixing.decide(number, losses, round.sample, pause(), round.watch)
        # The common model replaces the parameters. Aggregates serve only buffers and reviews.
        if len(agents.flat.blocks) > len(agents.flat.trained) or result.plan.review:
            self.mixing.form_aggregates(number, result, round.watch)
        self._recover(result)

        with round.watch("train"):
            steps, seed = agents.round_steps, agents.seed_of(number)
            rates, weights = agents.rates(number, steps), self._weights(result)
            numbers = self._taking_part(round)
            self.steps.shared_steps(self.sums, numbers, weights, steps, rates, seed, round.faults)
        return result

    def state(self) -> Tree:
        return self.steps.common_state()

    def restore(self, state: Tree) -> None:
        self.steps.restore_common(state)

    def _weights(self, result: RoundResult) -> Tensor:
        """Those of the hosted agents: the mean of the rows of P, by size and trust."""
        weights = []
        if (decision := result.decision) is not None:
            assert decision.p is not None
            say = self.mixing.principal.setting.sizes.double()
            say = say if decision.trust is None else say * (decision.trust**2).clamp(min=1e-12)
            weights = (say @ decision.p / say.sum()).tolist()
        return torch.tensor(self.mixing.sites.scatter(weights), dtype=torch.float64)

    def _closing_steps(self, p: Tensor | None, steps: int) -> None:
        self.agents.train(steps)
        self.mixing.mix_with(p)  # all have had one model so far, so P now sets them apart
