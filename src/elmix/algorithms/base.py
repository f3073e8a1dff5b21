"""What the loop asks of an algorithm, and the parts that every algorithm works with."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

from torch import Tensor

from elmix.agents.gradients import Faults
from elmix.agents.hosted import Agents
from elmix.agents.steps import Steps
from elmix.algorithms.advice import harm_of_mixing
from elmix.algorithms.closing import finetune
from elmix.algorithms.faults import corrupting_updates, spoilers
from elmix.config.components import build_function
from elmix.config.schema import Config
from elmix.core.serialization import Tree
from elmix.core.stopwatch import Stopwatch
from elmix.data.federation import Federation
from elmix.evaluation.evaluator import Evaluator
from elmix.exchange.flat import FlatModels
from elmix.federation.cover import require_other_sites
from elmix.federation.sums import Sums
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.participant import Participant, choose_exchange
from elmix.mixing.participation import sample_agents
from elmix.mixing.round import Mixing
from elmix.principals.base import Principal

log = logging.getLogger(__name__)

S = TypeVar("S", bound=Steps)


@dataclass(frozen=True)
class Round:
    number: int  # from 1
    sample: Tensor | None = None  # (k,) bool: who trains, unless all do
    faults: Faults = field(default_factory=dict)
    watch: Stopwatch = field(default_factory=Stopwatch)


class Algorithm(ABC, Generic[S]):
    """Every method but `state` and `restore` is collective."""

    steps: S

    def __init__(
        self, config: Config, federation: Federation, sums: Sums, principal: Principal
    ) -> None:
        """All agents start from one θ0, and the principal works out w."""
        self.config, self.sums, self.group = config, sums, sums.group
        self.hosted = federation.layout.hosted(sums.group.rank)
        if config.privacy.strict or not federation.one_table:  # every site has read that
            require_other_sites(sums, federation.layout)
        self.agents = Agents(config, federation, sums, alone=not principal.mixes)
        self.federation = replace(federation, task=self.agents.task)
        self.agents.steps = self.steps = self._make_steps()
        self.mixing = self._join(principal, self.agents.flat)
        if self.mixing.validation.has_rows:
            sums.cannot_hide(
                "rank 0 has held-out rows of its own, on which it would see sites' predictions",
                "Leave out data.heldout",
            )
        self.evaluator = Evaluator(self.federation, self.agents, self.mixing, sums)
        self.parts = self.agents, self.mixing, self.evaluator

    @abstractmethod
    def _make_steps(self) -> S: ...

    def start(self) -> None:
        """Called once the agents have their starting parameters, which an earlier run may give."""

    def plan(self, number: int) -> Round:
        """Who trains in that round, and with what faults. Not collective."""
        config, agents = self.config, len(self.federation.names)
        sample = sample_agents(agents, config.participation, config.seed, number)
        return Round(number, sample, spoilers(self.agents, config, number))

    @abstractmethod
    def round(self, round: Round, pause: Callable[[], bool]) -> RoundResult:
        """Train for one round. `pause` says whether this rank has been asked to stop."""

    def catch_up(self, rounds: int, common: Sequence[Tensor] | None) -> None:
        """Sites that missed the last of `rounds` adapt to this `common_model`. Not collective."""

    def close(
        self, rounds: int, trust: Tensor | None, p: Tensor | None
    ) -> tuple[list[int], list[str]]:
        """Make the final models. Returns the closing steps that each kept, and any warnings."""
        harm = harm_of_mixing(*self.parts, p) if self.mixing.principal.checks_harm else None
        steps = finetune(*self.parts, partial(self._closing_steps, p), rounds, trust, self.config)
        return steps, [harm] if harm else []

    def common_model(self) -> list[Tensor] | None:
        """The values of each mixed block, if all sites have the same ones. Not collective."""
        return self.mixing.participant.exchange.common if self.mixing.principal.mixes else None

    def return_to(self, common: Sequence[Tensor]) -> None:
        """Go on from an earlier `common_model`, which the agents have again. Not collective."""

    def state(self) -> Tree:
        """What carries over between rounds and is the same on every rank."""
        return None

    def restore(self, state: Tree) -> None:
        """Continue from rank 0's `state`."""

    def ahead(self) -> list[Tree]:
        """What each hosted agent has trained beyond its model, if any do. Not collective."""
        return []

    def restore_ahead(self, states: list[Tree]) -> None:
        """Not collective."""

    def _closing_steps(self, p: Tensor | None, steps: int) -> None:
        self.agents.train(steps)

    def _local_steps(self, round: Round, steps: int) -> Tensor:
        with round.watch("train"), corrupting_updates(self.agents, round.faults):
            proximal = self.config.agent.proximal
            return self.agents.train(steps, proximal, self._taking_part(round), round.number)

    def _taking_part(self, round: Round) -> list[int]:
        """The numbers of the hosted agents that train."""
        return [n for n, i in enumerate(self.hosted) if round.sample is None or round.sample[i]]

    def _recover(self, result: RoundResult) -> None:
        self.agents.recover(self.hosted.index(i) for i in result.left_out if i in self.hosted)

    def _join(self, principal: Principal, flat: FlatModels) -> Mixing:
        config, federation, agent = self.config, self.federation, self.config.agent
        if self.group.is_principal and principal.uses_side and federation.side is None:
            log.info("There is no side information, so %s", principal.without_side)
        local_buffers = agent.buffers == "local"
        exchange = choose_exchange(config.exchange, config.privacy, principal)
        return Mixing(
            principal,
            Participant(flat, self.sums, federation.layout, exchange, local_buffers),
            federation.task,
            sizes=[len(site.train) for site in federation.sites],
            start_losses=self.agents.trial_losses(),
            heldout=federation.heldout,
            site_rows=[site.heldout for site in federation.sites],
            side=federation.side.values if federation.side else None,
            kernel=config.kernel,
            residual=build_function("agent.residual", agent.residual) if agent.residual else None,
            seed=config.seed,
            stop=config.stop,
        )
