"""`agent.shared_steps`: one common model descends the weighted sum of the sites' gradients.

Each site also trains parameters of its own. In each round the principal sets one weight for each
site, either from a few scores or, if it may see them, from the sites' models.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from elmix.agents.flat_steps import CommonSteps
from elmix.algorithms.base import Algorithm, Round
from elmix.algorithms.batches import StepBatches
from elmix.algorithms.site_scores import SiteScorer
from elmix.core.serialization import Tree
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.participation import places, sample_size


class SharedSteps(Algorithm[CommonSteps]):
    def _make_steps(self) -> CommonSteps:
        agents = self.agents
        self._batches = StepBatches(self.config, agents, self.federation, self.sums)
        return CommonSteps(agents.members, agents.flat, agents.config, self._batches.epoch)

    @property
    def takes_all_rows(self) -> bool:
        return self._batches.take_all_rows

    def start(self) -> None:
        self._scorer = SiteScorer(self.agents) if self.mixing.principal.needs_scores else None
        if coordinator := self.mixing.coordinator:
            # A site that returns is judged at the common model, and may be needed as cover at once.
            coordinator.models_go_stale = self.mixing.shows_models
        self.steps.start(self.sums, len(self.federation.names))

    def round(self, round: Round, pause: Callable[[], bool]) -> RoundResult:
        # A site outside the sample then trains its own parameters, with no weight. All sites are
        # judged first, so that the sample can be drawn from those that are sound and present.
        samples_weights = self.config.agent.catch_up and not self.mixing.shows_models
        if samples_weights := samples_weights and round.sample is not None:
            round = replace(round, sample=None)
        agents, number, numbers = self.agents, round.number, self._taking_part(round)
        self._batches.follow_members()
        if number <= self.config.rounds:
            self.catch_up(number - 1, self.steps.common)
        result = self._ask_principal(round, pause)
        result, weights = self._weigh(result, number if samples_weights else None)
        # The common model replaces the parameters. Aggregates serve only buffers and reviews.
        if len(agents.flat.blocks) > len(agents.flat.trained) or result.plan.review:
            self.mixing.form_aggregates(number, result, round.watch)
        self._recover(result)

        with round.watch("train"):
            own = slice(self.hosted.start, self.hosted.stop)
            counts = self._batches.counts(weights)[own]
            work = self.steps.shared_pass(numbers, torch.tensor(weights[own]), counts, round.faults)
            rates = agents.rates(number, steps := agents.steps_of(number))
            self.steps.shared_steps(self.sums, work, steps, rates, agents.seed_of(number))
        for each in numbers:
            agents.members[each].round = number
        return self.mixing.settle(result, self.steps.common)

    def catch_up(self, rounds: int, common: Sequence[Tensor] | None) -> None:
        if self.config.agent.catch_up and common is not None:
            behind = [n for n, agent in enumerate(self.agents.members) if agent.round < rounds]
            trained = common[: len(self.steps.common)]
            self.steps.catch_up(behind, trained, self.agents.seed_of("catch up", rounds))

    def common_model(self) -> list[Tensor] | None:
        blocks, trained = self.agents.flat.blocks, iter(self.steps.common)
        if len(blocks) == len(self.steps.common):
            return self.steps.common
        if (means := super().common_model()) is None:  # each site has mixed buffers of its own
            return None
        return [next(trained) if b.trained else mean for b, mean in zip(blocks, means, strict=True)]

    def return_to(self, common: Sequence[Tensor]) -> None:
        blocks = self.agents.flat.blocks
        trained = [values for block, values in zip(blocks, common, strict=True) if block.trained]
        for own, values in zip(self.steps.common, trained, strict=True):
            own.copy_(values)

    def state(self) -> Tree:
        return self.steps.common_state()

    def restore(self, state: Tree) -> None:
        self.steps.restore_common(state)

    def _ask_principal(self, round: Round, pause: Callable[[], bool]) -> RoundResult:
        scores = []
        if self.mixing.shows_models:  # a few local steps show where each site would go
            losses = self._local_steps(round, self.config.agent.local_steps)
        else:
            with round.watch("probe"):
                seed = self.agents.seed_of("probe", round.number)
                losses, descents = self.steps.probe(self._taking_part(round), seed, round.faults)
                scores = self._scorer.scores(descents) if self._scorer else []
        return self.mixing.decide(round.number, losses, round.sample, pause(), round.watch, scores)

    def _weigh(
        self, result: RoundResult, sampled_round: int | None
    ) -> tuple[RoundResult, np.ndarray]:
        """All sites' weights, on every rank: the mean of the rows of P, by size and trust."""
        weights = None
        if (decision := result.decision) is not None:
            assert decision.p is not None
            if self.mixing.shows_models:
                say, trust = self.mixing.principal.setting.sizes.double(), decision.trust
                say = say if trust is None else say * (trust**2).clamp(min=1e-12)
                weights = (say @ decision.p / say.sum()).numpy()
            else:
                weights = self._batches.with_cover(decision.p[0].numpy())
                if sampled_round is not None:
                    queue = places(len(weights), self.config.seed, sampled_round)
                    size = sample_size(len(weights), self.config.participation)
                    weights = self._batches.sampled(weights, queue, size)
                p = torch.from_numpy(weights).expand_as(decision.p)
                result = replace(result, decision=replace(decision, p=p))
        return replace(result, weights=weights), self.group.broadcast(weights)

    def _closing_steps(self, p: Tensor | None, steps: int) -> None:
        self.agents.train(steps)
        self.mixing.mix_with(p)  # all have had one model so far, so P now sets them apart
