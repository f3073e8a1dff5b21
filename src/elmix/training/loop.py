"""The training loop, the same for every algorithm, and for one process or a rank for each agent."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import nn

from elmix.algorithms.choice import choose_algorithm
from elmix.algorithms.faults import corrupt_labels
from elmix.config.components import name_of
from elmix.config.schema import Config
from elmix.core.serialization import Tree
from elmix.data.federation import Federation
from elmix.data.sources import load_federation
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.evaluation import dependence
from elmix.evaluation.assessment import Assessment
from elmix.evaluation.gain import Baseline, against_alone
from elmix.evaluation.intervals import calibrate
from elmix.evaluation.judging import judge_all, judge_own
from elmix.evaluation.selection import Selection
from elmix.federation.masked import make_sums
from elmix.federation.sums import Sums
from elmix.mixing.messages import SiteOutcome
from elmix.runs.intervals import Spread
from elmix.runs.records import Privacy, RoundRecord, Summary, Verdict
from elmix.tables.read.in_memory import GivenTables
from elmix.training.common_model import CommonModel
from elmix.training.earlier_rows import earlier_rows
from elmix.training.final_models import FinalModels
from elmix.training.history import History, own_record
from elmix.training.identity import Identity, identify
from elmix.training.leave_site_out import require_sites_to_leave_out
from elmix.training.warm_start import EarlierRun


class Training:
    """All but `models`, `restore_agents` and the getters of state are collective."""

    def __init__(
        self,
        config: Config,
        group: Group,
        federation: Federation | None = None,
        tables: GivenTables | None = None,
    ) -> None:
        if config.privacy.epsilon is not None:  # `training/private/` has that run
            raise InputError("privacy.epsilon: only `elmix fit` can train with it")
        self.config, self.group = config, group
        self.round, self.paused = 0, False
        self.stop_reason: str | None = None  # if the run has ended before its last round
        has_sites = not (config.dedicated_principal and group.is_principal)
        self.sums = make_sums(config.privacy, group, has_sites)
        kind, principal = choose_algorithm(config, self.sums)
        folder = config.init_from
        earlier = None if folder is None else EarlierRun(folder, config.init_weight, group)
        federation = federation or _load(config, self.sums, earlier, tables)
        self.algorithm = algorithm = kind(config, federation, self.sums, principal)
        self.federation, self._hosted = algorithm.federation, algorithm.hosted
        self.agents, self.mixing, self.evaluator = algorithm.parts
        if config.leave_site_out:
            require_sites_to_leave_out(algorithm)
        if earlier:
            earlier.load_into(self.agents, self.mixing, federation.names)
        algorithm.start()
        self._earlier = earlier_rows(algorithm)
        self._warnings: list[str] = []
        self._are_linked = False
        if earlier and self._earlier:
            self._warnings = earlier.warnings(federation, self.sums)
        self.history = History(self.federation, self.agents.scoring.metric)
        self.selection = Selection(config, *algorithm.parts)
        self.common = CommonModel(self.agents, self._earlier)
        # What the hosted sites know of the latest round, and at the end of several ranks' run.
        self.own_record: RoundRecord | None = None
        self.own_summary: Summary | None = None
        self.intervals: dict[str, list[Spread]] = {}  # of the hosted sites' final models
        self._aggregates: list[Tree] | None = None

    def step(self, pause: Callable[[], bool] = lambda: False) -> RoundRecord | None:
        """One round, and on rank 0 its record. `paused` turns true on all ranks if any asks."""
        config, number = self.config, self.round + 1
        round = self.algorithm.plan(number)
        result = self.algorithm.round(round, pause)
        scores, own, reason = None, None, "settled" if result.settled else None
        if self.selection.is_due(number) or reason:
            with round.watch("evaluate"):
                scores, exhausted = self.selection.evaluate(number, result.decision)
            own, reason = self.evaluator.own, reason or ("no_gain" if exhausted else None)
        if not config.stop.keep_best or (own and not self.selection.prefers_earlier):
            self.common.keep(self.algorithm.common_model())
        self.own_record = own_record(number, result, own)
        self.round, self.stop_reason, self.paused = number, reason, result.pause
        return self.history.add(number, result, scores, round.watch.seconds)

    @property
    def done(self) -> bool:
        return self.stop_reason is not None or self.round >= self.config.rounds

    def finish(self) -> Summary | None:
        """Make the final models and score them. Afterwards they may learn from the test rows."""
        if self._aggregates is not None:  # a site was lost, and the survivors close again
            self.agents.restore(self._aggregates)
        elif self.config.min_sites:
            self._aggregates = self.agents.snapshot()
        self.selection.restore_best()
        self.algorithm.catch_up(self.round, self.common.values)
        history = self.history
        close = partial(self.algorithm.close, self.round, history.trust, history.p)
        final = FinalModels(self.algorithm, close, self.common, self._earlier)
        size = sum(parameter.numel() for parameter in self.agents.flat.template.parameters())
        assessment = Assessment(self.federation, self.agents.members, size, self.sums)
        evaluation = self.evaluator.evaluate(sys.maxsize, assessment.watch)
        baselines = list(map(against_alone, self.agents.members, final.alone))
        results = assessment.results(self._outcomes(final, baselines), self.evaluator.rarities)
        own_verdict, verdict = self._verdicts(baselines)
        if final.are_linked:
            own_verdict, verdict = dependence.untold(own_verdict), dependence.untold(verdict)
        self._are_linked = final.are_linked

        sites, sizes = self.mixing.sites, self.agents.sizes
        standings = sites.scatter(history.standings() if self.group.is_principal else [])
        best_round = self.group.broadcast(self.selection.best_round)
        reason = self.stop_reason or "rounds"
        blank = history.blank(name_of(self.config.principal), self.round, reason, best_round)
        blank = replace(blank, refitted=final.refits)
        if results and self.group.size > 1:
            outcomes, scores = [result.outcome for result in results], self.evaluator.own
            own = history.of_own_sites(blank, scores, self._hosted, sizes, outcomes, standings)
            own = replace(assessment.of_own_sites(own, results), verdict=own_verdict)
            self.own_summary = self._with_privacy(own)

        told = sites.gather([result.told() for result in results], SiteOutcome(0, 0))
        summary = None
        if evaluation:
            summary = history.of_all_sites(blank, evaluation, sizes, told, final.warnings)
        summary = assessment.of_all_sites(summary, results, sites)
        unflattered = final.alone if final.are_linked else None
        self.intervals = calibrate(self.federation, self.agents.members, self.sums, unflattered)
        final.learn_from_test_rows()
        return summary and self._with_privacy(replace(summary, verdict=verdict))

    def models(self) -> dict[str, nn.Module]:
        return {agent.site.name: agent.model for agent in self.agents.members}

    def identity(self) -> Identity:
        return identify(self.federation, self.agents.flat, self.sums)

    def agent_states(self) -> dict[int, Tree]:
        states = self.agents.snapshot()
        if self.selection.chooses:
            kept = zip(states, self.selection.models, self.selection.kept, strict=True)
            states = [state | {"best": best, "best_round": round} for state, best, round in kept]
        for state, ahead in zip(states, self.algorithm.ahead(), strict=False):
            state["ahead"] = ahead
        return dict(zip(self._hosted, states, strict=True))

    def principal_state(self) -> Tree:
        assert self.mixing.coordinator is not None
        return {
            "mixing": self.mixing.coordinator.state(),
            "history": self.history.state(),
            "selection": self.selection.state() if self.selection.chooses else None,
            "common": self.algorithm.state(),
            "chosen_common": self.common.values,
        }

    def restore(self, round: int, agents: dict[int, Tree], principal: Tree) -> None:
        self.restore_agents(agents)
        if coordinator := self.mixing.coordinator:
            coordinator.restore(principal["mixing"])
            self.history.restore(principal["history"])
            self.round, self.stop_reason = round, "settled" if coordinator.settled else None
            if self.selection.chooses:
                self.selection.restore(principal["selection"])
                self.stop_reason = self.stop_reason or (
                    "no_gain" if self.selection.exhausted else None
                )
            self.algorithm.restore(principal.get("common"))  # not in format 1
            self.common.values = principal.get("chosen_common")
        self.regroup()

    def restore_agents(self, agents: dict[int, Tree]) -> None:
        self.agents.restore([agents[agent] for agent in self._hosted])
        self.algorithm.restore_ahead([agents[agent].get("ahead") for agent in self._hosted])
        if self.selection.chooses:
            self.selection.models = [agents[agent]["best"] for agent in self._hosted]
            self.selection.kept = [agents[agent]["best_round"] for agent in self._hosted]

    def regroup(self) -> None:
        """After ranks have left or returned: all go on from where rank 0 stands."""
        now = (self.round, self.stop_reason, self.algorithm.state(), self.common.values)
        self.round, self.stop_reason, common, self.common.values = self.group.broadcast(now)
        self.algorithm.restore(common)

    def _outcomes(self, final: FinalModels, baselines: list[Baseline]) -> list[SiteOutcome]:
        """Of the hosted sites, after the last evaluation."""
        own = self.federation.sites, final.closing_steps, self.evaluator.own.test, baselines
        return [
            SiteOutcome(len(site.test), count, test, None, found.alone, found.gain_error, share)
            for site, count, test, found, share in zip(*own, final.own_shares, strict=True)
        ]

    def _verdicts(self, baselines: list[Baseline]) -> tuple[Verdict | None, Verdict | None]:
        """On the hosted sites, and on all."""
        if not self.config.measure_alone or self.config.agent.metric:
            return None, None
        pairs = zip(self.federation.sites, baselines, strict=True)
        tested = [found.comparison for site, found in pairs if len(site.test)]
        words = self.federation.task.family.wording
        withholds = any(rarity.errors or rarity.auc for rarity in self.evaluator.rarities)
        own = judge_own(tested, words) if self.group.size > 1 else None
        return own, judge_all(tested, words, self.sums, withholds)

    def _with_privacy(self, summary: Summary) -> Summary:
        sums = self.sums
        privacy = Privacy(sums.masked, list(sums.fingerprints)) if self.group.size > 1 else None
        warnings = [*sums.exposed.values(), *self._warnings]
        warnings += [dependence.WARNING] * self._are_linked
        warnings += self._earlier.warnings() if self._earlier else []
        return replace(summary, privacy=privacy, warnings=warnings + summary.warnings)


def _load(
    config: Config, sums: Sums, earlier: EarlierRun | None, tables: GivenTables | None
) -> Federation:
    encoding, own = (earlier.encoding, earlier.own_categories) if earlier else (None, None)
    federation = load_federation(config, sums, encoding, tables, own)
    if earlier:
        federation = replace(federation, task=replace(federation.task, blueprint=earlier.blueprint))
    return corrupt_labels(federation, config.corrupt, bool(config.agent.loss))
