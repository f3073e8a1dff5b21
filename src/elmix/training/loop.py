"""The training loop, the same for one process, one rank per agent, and anything between."""

import logging
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from torch import nn

from elmix.agents.hosted import Agents
from elmix.algorithms.advice import harm_of_mixing
from elmix.algorithms.closing import finetune
from elmix.config.components import build, build_function, name_of
from elmix.config.schema import Config
from elmix.core.serialization import Tree
from elmix.core.stopwatch import Stopwatch
from elmix.data.federation import Federation
from elmix.data.sources import load_federation
from elmix.distributed.group import Group
from elmix.errors import Diverged, InputError
from elmix.evaluation.assessment import Assessment
from elmix.evaluation.evaluator import Evaluator
from elmix.evaluation.gain import against_alone, training_alone
from elmix.evaluation.selection import Selection
from elmix.federation.sums import Sums
from elmix.mixing.messages import SiteOutcome
from elmix.mixing.participant import Participant
from elmix.mixing.participation import sample_agents
from elmix.mixing.round import Mixing
from elmix.principals.base import CoordinateRule, Principal
from elmix.runs.records import RoundRecord, Summary
from elmix.tables.read.in_memory import GivenTables
from elmix.training.faults import corrupt_labels, corrupting_updates, spoilers
from elmix.training.folds import cross_fitted
from elmix.training.history import History
from elmix.training.identity import identify
from elmix.training.warm_start import EarlierRun

log = logging.getLogger(__name__)

# Rows a site in the evaluations along the way. The last one uses them all.
CURVE_ROWS = 512
SELECTION_ROWS = 4096  # when those evaluations choose the round


class Training:
    """All but `models`, `restore_agents` and the getters of state are collective."""

    def __init__(
        self,
        config: Config,
        group: Group,
        federation: Federation | None = None,
        tables: GivenTables | None = None,
    ) -> None:
        """Step 0: all agents start from one θ0, and the principal works out w."""
        self.config, self.group = config, group
        self.round, self.paused = 0, False
        self.stop_reason: str | None = None  # if the run has ended before its last round
        self.sums = Sums(group)
        principal = _build_principal(config)
        earlier = None if config.init_from is None else EarlierRun(config.init_from, group)
        federation = federation or _load(config, self.sums, earlier, tables)
        self.agents = Agents(config, federation, self.sums, principal.mixes)
        self.federation = replace(federation, task=self.agents.task)
        self._hosted = federation.layout.hosted(group.rank)
        self.mixing = self._start_mixing(principal)
        if earlier:
            earlier.load_into(self.agents, self.mixing, federation.names)
        if self.agents.shared:
            self.agents.shared.start(group, len(federation.names))
        self.evaluator = Evaluator(self.federation, self.agents, self.mixing)
        self.history = History(self.federation, self.agents.scoring.metric)
        self.selection: Selection | None = None
        if config.stop.keep_best or config.stop.no_gain:
            rows = self.evaluator.heldout_rows
            self.selection = Selection(config.stop, self.agents, self.mixing, rows)
        self._aggregates: list[Tree] | None = None

    def step(self, pause: Callable[[], bool] = lambda: False) -> RoundRecord | None:
        """One round, and on rank 0 its record. `paused` turns true on all ranks if any asks."""
        config, agents, round, watch = self.config, self.agents, self.round + 1, Stopwatch()
        sample = sample_agents(len(self.federation.names), config.participation, config.seed, round)
        chosen = None if sample is None else sample[self._hosted.start : self._hosted.stop]
        faults = spoilers(agents, config, round)

        # Step 1: θ(i) = θ̄(i) − γ ∇J(i)(θ̄(i)), for each local step.
        with watch("train"), corrupting_updates(agents, faults):
            losses = agents.train(agents.local_steps, config.agent.proximal, chosen, round)

        # Steps 2 and 3: the principal solves for P, and θ̄(i) = Σ_j p_ij θ(j).
        result = self.mixing.mix(round, losses, sample, pause(), watch)
        agents.recover(self._hosted.index(i) for i in result.left_out if i in self._hosted)

        # Beyond the paper: that P also weighs the sites' gradients, for some steps taken together.
        if agents.shares_gradients:
            with watch("train"):
                agents.share(round, self.mixing.gradient_weights(result), chosen, faults)

        # Step 4: stop when ℓ and the aggregates have settled, or after N rounds.
        scores, reason = None, "settled" if result.settled else None
        if round % config.log.every == 0 or round >= config.rounds or reason:
            with watch("evaluate"):
                scores = self.evaluator.evaluate(SELECTION_ROWS if self.selection else CURVE_ROWS)
            if self.selection and self.selection.update(round, scores, result.decision):
                reason = reason or "no_gain"
        self.round, self.stop_reason, self.paused = round, reason, result.pause
        return self.history.add(round, result, scores, watch.seconds)

    @property
    def done(self) -> bool:
        return self.stop_reason is not None or self.round >= self.config.rounds

    def finish(self) -> Summary | None:
        """Take the closing local steps, which change the models, and score the result."""
        if self._aggregates is not None:  # a site was lost, and the survivors close again
            self.agents.restore(self._aggregates)
        elif self.config.min_sites:
            self._aggregates = self.agents.snapshot()
        if self.selection:
            self.selection.restore_best()
        parts, history = (self.agents, self.mixing, self.evaluator), self.history
        harm = harm_of_mixing(*parts, history.p) if self.mixing.principal.checks_harm else None
        steps = finetune(*parts, self.round, history.trust, history.p)
        assessment = Assessment(self.federation, self.agents, self.sums)
        evaluation = self.evaluator.evaluate(sys.maxsize, assessment.watch)
        naive_error = assessment.naive_error
        own = [
            SiteOutcome(
                len(agent.site.test), count, naive_error(agent), *against_alone(agent, alone)
            )
            for agent, count, alone in zip(self.agents.members, steps, self._alone(), strict=True)
        ]
        outcomes = self.mixing.participant.gather(own, SiteOutcome(0, 0))
        found = assessment.gather(self.mixing.participant)
        if evaluation is None:
            return None
        summary = history.summary(
            name_of(self.config.principal),
            self.round,
            self.stop_reason or "rounds",
            evaluation,
            self.agents.sizes,
            outcomes,
            self.selection.best_round if self.selection else None,
            [harm] if harm else [],
        )
        return assessment.added_to(summary, found)

    def models(self) -> dict[str, nn.Module]:
        return {agent.site.name: agent.model for agent in self.agents.members}

    def identity(self) -> dict[str, str]:
        return identify(self.federation, self.agents.flat, self.group)

    def agent_states(self) -> dict[int, Tree]:
        states = self.agents.snapshot()
        if self.selection:
            kept = zip(states, self.selection.models, self.selection.kept, strict=True)
            states = [state | {"best": best, "best_round": round} for state, best, round in kept]
        return dict(zip(self._hosted, states, strict=True))

    def principal_state(self) -> Tree:
        assert self.mixing.coordinator is not None
        return {
            "mixing": self.mixing.coordinator.state(),
            "history": self.history.state(),
            "selection": self.selection.state() if self.selection else None,
            "common": self.agents.shared.common_state() if self.agents.shared else None,
        }

    def restore(self, round: int, agents: dict[int, Tree], principal: Tree) -> None:
        self.restore_agents(agents)
        if coordinator := self.mixing.coordinator:
            coordinator.restore(principal["mixing"])
            self.history.restore(principal["history"])
            self.round, self.stop_reason = round, "settled" if coordinator.settled else None
            if self.selection:
                self.selection.restore(principal["selection"])
                self.stop_reason = self.stop_reason or (
                    "no_gain" if self.selection.exhausted else None
                )
            if self.agents.shared:
                self.agents.shared.restore_common(principal["common"])
        self.regroup()

    def restore_agents(self, agents: dict[int, Tree]) -> None:
        self.agents.restore([agents[agent] for agent in self._hosted])
        if self.selection:
            self.selection.models = [agents[agent]["best"] for agent in self._hosted]
            self.selection.kept = [agents[agent]["best_round"] for agent in self._hosted]

    def regroup(self) -> None:
        """After ranks have left or returned: all go on from where rank 0 stands."""
        shared = self.agents.shared
        now = (self.round, self.stop_reason, shared.common_state() if shared else None)
        self.round, self.stop_reason, common = self.group.broadcast(now)
        if shared:
            shared.restore_common(common)

    def _alone(self) -> Sequence[nn.Module | None]:
        """The model that each hosted site would have trained by itself. Not collective."""
        measured = self.config.measure_alone and not self.config.agent.metric
        if measured and any(len(site.test) for site in self.federation.sites):
            config, federation = training_alone(self.config, self.federation, self.agents.sizes)
            with suppress(Diverged):
                training = Training(config, Group(None, self.group.compute_device), federation)
                while not training.done:
                    training.step()
                if training.selection:
                    training.selection.restore_best()
                return list(training.models().values())
        return [None] * len(self.agents)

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


def _build_principal(config: Config) -> Principal:
    principal, name = build("principal", config.principal), name_of(config.principal)
    if not isinstance(principal, Principal):
        raise InputError(f"principal: {name} is not a Principal")
    if config.agent.shared_steps and isinstance(principal, CoordinateRule):
        raise InputError(
            f"principal={name} has no P by which to weigh the sites' gradients: choose another,"
            " or set agent.shared_steps=0"
        )
    return principal


def _load(
    config: Config, sums: Sums, earlier: EarlierRun | None, tables: GivenTables | None
) -> Federation:
    federation = load_federation(config, sums, earlier.encoding if earlier else None, tables)
    if earlier:
        federation = replace(federation, task=replace(federation.task, survey=earlier.survey))
    return cross_fitted(corrupt_labels(federation, config.corrupt, bool(config.agent.loss)))
