"""The training loop, the same for one process, one rank per agent, and anything between."""

import logging
import sys
from collections.abc import Callable

from torch import nn

from elmix.agents.hosted import Agents
from elmix.config.components import build, build_function, name_of
from elmix.config.schema import Config
from elmix.core.serialization import Tree
from elmix.core.stopwatch import Stopwatch
from elmix.data.sources import load_federation
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.mixing.messages import AgentStart, SiteOutcome
from elmix.mixing.participant import Participant
from elmix.mixing.round import Mixing
from elmix.mixing.validation import Validation
from elmix.principals.base import Principal
from elmix.runs.records import RoundRecord, Summary
from elmix.training.advice import harm_of_mixing
from elmix.training.evaluation import Evaluator
from elmix.training.faults import corrupt_labels, corrupting_updates
from elmix.training.finetune import finetune
from elmix.training.history import History
from elmix.training.identity import identify

log = logging.getLogger(__name__)

# Rows a site in the evaluations along the way. The last one uses them all.
CURVE_ROWS = 512


class Training:
    """All but `agent_states`, `principal_state` and `models` must be called on every rank."""

    def __init__(self, config: Config, group: Group) -> None:
        """Step 0: all agents start from one θ0, and the principal works out w."""
        self.config, self.group = config, group
        self.round = 0
        self.settled = self.paused = False
        principal = build("principal", config.principal)
        if not isinstance(principal, Principal):
            raise InputError(f"principal: {name_of(config.principal)} is not a Principal")
        self.federation = corrupt_labels(load_federation(config, group), config.corrupt)
        self._hosted = self.federation.layout.hosted(group.rank)
        self.agents = Agents(config, self.federation, group.device)
        self.mixing = self._start_mixing(principal)
        self.evaluator = Evaluator(self.federation, self.agents, self.mixing)
        self.history = History(self.federation)

    def step(self, pause: Callable[[], bool] = lambda: False) -> RoundRecord | None:
        """One round, and on rank 0 its record. `paused` turns true on all ranks if any asks."""
        config, round, watch = self.config, self.round + 1, Stopwatch()

        # Step 1: θ(i) = θ̄(i) − γ ∇J(i)(θ̄(i)), for each local step.
        with watch("train"), corrupting_updates(self.agents, config, round):
            losses = self.agents.train(config.agent.local_steps, config.agent.proximal)

        # Steps 2 and 3: the principal solves for P, and θ̄(i) = Σ_j p_ij θ(j).
        result = self.mixing.mix(round, losses, pause(), watch)
        self.agents.recover(self._hosted.index(i) for i in result.left_out if i in self._hosted)

        # Step 4: stop when ℓ and the aggregates have settled, or after N rounds.
        self.round, self.settled, self.paused = round, result.settled, result.pause

        evaluation = None
        if round % config.log.every == 0 or self.done:
            with watch("evaluate"):
                evaluation = self.evaluator.evaluate(CURVE_ROWS)
        return self.history.add(round, result, evaluation, watch.seconds)

    @property
    def done(self) -> bool:
        return self.settled or self.round >= self.config.rounds

    def finish(self) -> Summary | None:
        """Take the closing local steps, which change the models, and score the result."""
        parts, history = (self.agents, self.mixing, self.evaluator), self.history
        harm = harm_of_mixing(*parts, history.p) if self.mixing.principal.checks_harm else None
        steps = finetune(*parts, self.config.agent, self.round, history.trust)
        evaluation = self.evaluator.evaluate(sys.maxsize)
        outcomes = self.group.gather(
            [
                SiteOutcome(len(site.train), len(site.test), count)
                for site, count in zip(self.federation.sites, steps, strict=True)
            ]
        )
        if evaluation is None:
            return None
        return history.summary(
            name_of(self.config.principal),
            self.round,
            "settled" if self.settled else "rounds",
            evaluation,
            [outcome for part in outcomes for outcome in part],
            [harm] if harm else [],
        )

    def models(self) -> dict[str, nn.Module]:
        return {agent.site.name: agent.model for agent in self.agents.members}

    def identity(self) -> dict[str, str]:
        return identify(self.federation, self.agents.members[0].model, self.group)

    def agent_states(self) -> dict[int, Tree]:
        return dict(zip(self._hosted, self.agents.snapshot(), strict=True))

    def principal_state(self) -> Tree:
        assert self.mixing.coordinator is not None
        return {"mixing": self.mixing.coordinator.state(), "history": self.history.state()}

    def restore(self, round: int, agents: dict[int, Tree], principal: Tree) -> None:
        self.agents.restore([agents[agent] for agent in self._hosted])
        if coordinator := self.mixing.coordinator:
            coordinator.restore(principal["mixing"])
            self.history.restore(principal["history"])
        self.round, self.settled = round, self.group.broadcast(coordinator and coordinator.settled)

    def _start_mixing(self, principal: Principal) -> Mixing:
        config, federation, agent = self.config, self.federation, self.config.agent
        if self.group.is_principal and principal.uses_side and federation.side is None:
            log.info("There is no side information, so %s", principal.without_side)
        flat, local_buffers = self.agents.flat, agent.buffers == "local"
        participant = Participant(
            flat, self.group, federation.layout, config.exchange, local_buffers
        )
        sizes = [len(site.train) for site in federation.sites]
        return Mixing(
            principal,
            participant,
            Validation(participant, federation.task, federation.heldout),
            AgentStart(sizes, self.agents.trial_losses().cpu()),
            side=federation.side.values if federation.side else None,
            kernel=config.kernel,
            residual=build_function("agent.residual", agent.residual) if agent.residual else None,
            seed=config.seed,
            stop=config.stop,
        )
