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
from elmix.mixing.messages import SiteOutcome
from elmix.mixing.participant import Participant
from elmix.mixing.participation import sample_agents
from elmix.mixing.round import Mixing
from elmix.principals.base import Principal
from elmix.runs.records import RoundRecord, Summary
from elmix.training.advice import harm_of_mixing
from elmix.training.evaluation import Evaluator
from elmix.training.faults import corrupt_labels, corrupting_updates
from elmix.training.finetune import finetune
from elmix.training.history import History
from elmix.training.identity import identify
from elmix.training.warm_start import EarlierRun

log = logging.getLogger(__name__)

# Rows a site in the evaluations along the way. The last one uses them all.
CURVE_ROWS = 512


class Training:
    """All but `models`, `restore_agents` and the getters of state are collective."""

    def __init__(self, config: Config, group: Group) -> None:
        """Step 0: all agents start from one θ0, and the principal works out w."""
        self.config, self.group = config, group
        self.round = 0
        self.settled = self.paused = False
        principal = build("principal", config.principal)
        if not isinstance(principal, Principal):
            raise InputError(f"principal: {name_of(config.principal)} is not a Principal")
        earlier = None if config.init_from is None else EarlierRun(config.init_from, group)
        federation = load_federation(config, group, earlier.encoding if earlier else None)
        self.federation = corrupt_labels(federation, config.corrupt)
        self._hosted = self.federation.layout.hosted(group.rank)
        self.agents = Agents(config, self.federation, group.device)
        self.mixing = self._start_mixing(principal)
        if earlier:
            earlier.load_into(self.agents, self.mixing, federation.names)
        self.evaluator = Evaluator(self.federation, self.agents, self.mixing)
        self.history = History(self.federation)
        self._aggregates: list[Tree] | None = None

    def step(self, pause: Callable[[], bool] = lambda: False) -> RoundRecord | None:
        """One round, and on rank 0 its record. `paused` turns true on all ranks if any asks."""
        config, round, watch = self.config, self.round + 1, Stopwatch()
        sample = sample_agents(len(self.federation.names), config.participation, config.seed, round)
        chosen = None if sample is None else sample[self._hosted.start : self._hosted.stop]

        # Step 1: θ(i) = θ̄(i) − γ ∇J(i)(θ̄(i)), for each local step.
        with watch("train"), corrupting_updates(self.agents, config, round):
            losses = self.agents.train(config.agent.local_steps, config.agent.proximal, chosen)

        # Steps 2 and 3: the principal solves for P, and θ̄(i) = Σ_j p_ij θ(j).
        result = self.mixing.mix(round, losses, sample, pause(), watch)
        self.agents.recover(self._hosted.index(i) for i in result.left_out if i in self._hosted)

        evaluation = None
        if round % config.log.every == 0 or round >= config.rounds or result.settled:
            with watch("evaluate"):
                evaluation = self.evaluator.evaluate(CURVE_ROWS)

        # Step 4: stop when ℓ and the aggregates have settled, or after N rounds.
        self.round, self.settled, self.paused = round, result.settled, result.pause
        return self.history.add(round, result, evaluation, watch.seconds)

    @property
    def done(self) -> bool:
        return self.settled or self.round >= self.config.rounds

    def finish(self) -> Summary | None:
        """Take the closing local steps, which change the models, and score the result."""
        if self._aggregates is not None:  # a site was lost, and the survivors close again
            self.agents.restore(self._aggregates)
        elif self.config.min_sites:
            self._aggregates = self.agents.snapshot()
        parts, history = (self.agents, self.mixing, self.evaluator), self.history
        harm = harm_of_mixing(*parts, history.p) if self.mixing.principal.checks_harm else None
        steps = finetune(*parts, self.config.agent, self.round, history.trust)
        evaluation = self.evaluator.evaluate(sys.maxsize)
        pairs = zip(self.federation.sites, steps, strict=True)
        own = [SiteOutcome(len(site.test), count) for site, count in pairs]
        outcomes = self.mixing.participant.gather(own, SiteOutcome(0, 0))
        if evaluation is None:
            return None
        return history.summary(
            name_of(self.config.principal),
            self.round,
            "settled" if self.settled else "rounds",
            evaluation,
            self.mixing.principal.setting.sizes.tolist(),
            outcomes,
            [harm] if harm else [],
        )

    def models(self) -> dict[str, nn.Module]:
        return {agent.site.name: agent.model for agent in self.agents.members}

    def identity(self) -> dict[str, str]:
        return identify(self.federation, self.agents.flat.template, self.group)

    def agent_states(self) -> dict[int, Tree]:
        return dict(zip(self._hosted, self.agents.snapshot(), strict=True))

    def principal_state(self) -> Tree:
        assert self.mixing.coordinator is not None
        return {"mixing": self.mixing.coordinator.state(), "history": self.history.state()}

    def restore(self, round: int, agents: dict[int, Tree], principal: Tree) -> None:
        self.restore_agents(agents)
        if coordinator := self.mixing.coordinator:
            coordinator.restore(principal["mixing"])
            self.history.restore(principal["history"])
            self.round, self.settled = round, coordinator.settled
        self.regroup()

    def restore_agents(self, agents: dict[int, Tree]) -> None:
        self.agents.restore([agents[agent] for agent in self._hosted])

    def regroup(self) -> None:
        """After ranks have left or returned: all go on from where rank 0 stands."""
        self.round, self.settled = self.group.broadcast((self.round, self.settled))

    def _start_mixing(self, principal: Principal) -> Mixing:
        config, federation, agent = self.config, self.federation, self.config.agent
        if self.group.is_principal and principal.uses_side and federation.side is None:
            log.info("There is no side information, so %s", principal.without_side)
        flat, local_buffers = self.agents.flat, agent.buffers == "local"
        participant = Participant(
            flat, self.group, federation.layout, config.exchange, local_buffers
        )
        return Mixing(
            principal,
            participant,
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
