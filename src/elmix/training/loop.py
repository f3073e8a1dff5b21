"""The training loop, the same for one process, one rank per agent, and anything between."""

import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from elmix.agents.hosted import Agents
from elmix.config.components import build, build_function, name_of
from elmix.config.schema import Config
from elmix.core.serialization import Tree
from elmix.core.stopwatch import Stopwatch
from elmix.data.sources import load_federation
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.mixing.briefing import Briefing
from elmix.mixing.round import Mixing
from elmix.principals.base import Principal
from elmix.runs.records import RoundRecord, SiteSummary, Summary
from elmix.training.advice import harm_of_mixing
from elmix.training.evaluation import Evaluator, finite, mean
from elmix.training.faults import corrupt_labels, corrupting_updates
from elmix.training.finetune import close
from elmix.training.identity import identify

log = logging.getLogger(__name__)

# Rows a site in the evaluations along the way. The last one uses them all.
CURVE_ROWS = 512


@dataclass
class History:
    """What the summary needs from the rounds so far. Kept on rank 0."""

    rounds_left_out: list[int]
    log_likelihood: float | None = None
    trust: torch.Tensor | None = None
    p: torch.Tensor | None = None


class Training:
    """All but `agent_states`, `principal_state` and `models` must be called on every rank."""

    def __init__(self, config: Config, group: Group) -> None:
        self.config, self.group = config, group
        self.round = 0
        self.settled = self.paused = False
        principal = build("principal", config.principal)
        if not isinstance(principal, Principal):
            raise InputError(f"principal: {name_of(config.principal)} is not a Principal")
        self.federation = corrupt_labels(load_federation(config, group), config.corrupt)
        self._hosted = self.federation.layout.hosted(group.rank)
        if group.is_principal and principal.uses_side and self.federation.side is None:
            log.info(_NO_SIDE.get(name_of(config.principal), _UNIFORM))
        # Step 0: all agents start from one θ0, and the principal works out w.
        self.agents = Agents(config, self.federation, group.device)
        self.mixing = Mixing(
            self.agents.flat,
            group,
            self.federation.layout,
            principal,
            self._brief,
            exchange=config.exchange,
            local_buffers=config.agent.buffers == "local",
            sizes=[len(site.train) for site in self.federation.sites],
            start_losses=self.agents.trial_losses,
            stop=config.stop,
        )
        self.agents_evaluate = self.mixing.agents_evaluate
        self.evaluator = Evaluator(self.federation, self.agents, self.mixing)
        self._history = History([0] * len(self.federation.names))

    @property
    def done(self) -> bool:
        return self.settled or self.round >= self.config.rounds

    def step(self, pause: Callable[[], bool] = lambda: False) -> RoundRecord | None:
        """One round. `paused` turns true on all ranks if any of them asks."""
        config, round, watch = self.config, self.round + 1, Stopwatch()
        names = [site.name for site in self.federation.sites]

        # Step 1: θ(i) = θ̄(i) − γ ∇J(i)(θ̄(i)), for each local step.
        faults = corrupting_updates(self.agents.flat, names, config.corrupt, config.seed, round)
        with watch("train"), faults:
            losses = self.agents.train(config.agent.local_steps, config.agent.proximal)

        # Steps 2 and 3: the principal solves for P, and θ̄(i) = Σ_j p_ij θ(j).
        orders = self.mixing.mix(round, losses, pause(), watch)
        self.agents.recover(self._hosted.index(i) for i in orders.left_out if i in self._hosted)

        # Step 4: stop when ℓ and the aggregates have settled, or after N rounds.
        self.round, self.settled, self.paused = round, orders.settled, orders.pause

        evaluation = None
        if round % config.log.every == 0 or self.done:
            with watch("evaluate"):
                evaluation = self.evaluator.evaluate(CURVE_ROWS)
        if (findings := self.mixing.findings) is None:
            return None
        decision, history = findings.decision, self._history
        history.log_likelihood = decision.log_likelihood
        history.trust, history.p = decision.trust, decision.p
        self._note_left_out(orders.left_out)
        assert findings.losses is not None
        return RoundRecord(
            round=round,
            train_loss=finite(findings.losses.tolist()),
            log_likelihood=decision.log_likelihood,
            statistics=decision.statistics,
            trust=None if decision.trust is None else decision.trust.tolist(),
            left_out=[self.federation.names[agent] for agent in orders.left_out],
            disagreement=findings.disagreement,
            seconds=dict(watch.seconds),
            evaluation=evaluation,
            mixing=decision.p.tolist() if evaluation and decision.p is not None else None,
        )

    def finish(self) -> Summary | None:
        """Take the closing local steps and score the result. This changes the models."""
        principal = name_of(self.config.principal)
        harm = None
        if principal == "moments":
            harm = harm_of_mixing(self.agents, self.mixing, self.evaluator, self._history.p)
        steps = self._close()
        evaluation = self.evaluator.evaluate(sys.maxsize)
        test_rows = [len(site.test) for site in self.federation.sites]
        parts = self.group.gather(list(zip(steps, test_rows, strict=True)))
        if evaluation is None:
            return None
        history, side = self._history, self.federation.side
        closing = [pair for part in parts for pair in part]
        sites = {
            name: SiteSummary(
                test=evaluation.test[i],
                trust=None if history.trust is None else history.trust[i].item(),
                train_rows=self.mixing.sizes[i],
                test_rows=closing[i][1],
                rounds_left_out=history.rounds_left_out[i],
                finetune_steps=closing[i][0],
                side=side.of_site(i) if side else None,
            )
            for i, name in enumerate(self.federation.names)
        }
        return Summary(
            principal=principal,
            rounds=self.round,
            stop_reason="settled" if self.settled else "rounds",
            log_likelihood=history.log_likelihood,
            metric=self.federation.task.metric,
            test=mean(evaluation.test),
            heldout_loss=evaluation.heldout_loss,
            sites=sites,
            mixing=None if history.p is None else history.p.tolist(),
            warnings=[harm] if harm else [],
        )

    def models(self) -> dict[str, nn.Module]:
        return {agent.site.name: agent.model for agent in self.agents.members}

    def identity(self) -> dict[str, str]:
        return identify(self.federation, self.agents.members[0].model, self.group)

    def agent_states(self) -> dict[int, Tree]:
        return dict(zip(self._hosted, self.agents.snapshot(), strict=True))

    def principal_state(self) -> Tree:
        history = {
            "rounds_left_out": list(self._history.rounds_left_out),
            "log_likelihood": self._history.log_likelihood,
            "trust": self._history.trust,
            "p": self._history.p,
        }
        return {"mixing": self.mixing.state(), "history": history}

    def restore(self, round: int, agents: dict[int, Tree], principal: Tree) -> None:
        self.agents.restore([agents[agent] for agent in self._hosted])
        if self.group.is_principal:
            self.mixing.restore(principal["mixing"])
            saved = principal["history"]
            self._history = History(
                saved["rounds_left_out"], saved["log_likelihood"], saved["trust"], saved["p"]
            )
        self.round, self.settled = round, self.group.broadcast(self.mixing.settled)

    def _brief(self) -> Briefing:
        config, federation = self.config, self.federation
        return Briefing(
            federation.task,
            federation.heldout,
            federation.side.values if federation.side else None,
            config.kernel,
            build_function("agent.residual", spec) if (spec := config.agent.residual) else None,
            config.seed,
        )

    def _close(self) -> list[int]:
        """The closing steps, undone at any site where they break the model."""
        aggregates = self.agents.snapshot()
        steps = close(self)
        parts = self.group.gather(
            (self.agents.flat.norms().cpu(), self.agents.trial_losses().cpu())
        )
        sound = None
        if parts:
            sound = self.mixing.screen.sound(*map(torch.cat, zip(*parts, strict=True))).tolist()
        sound = self.group.broadcast(sound)[self._hosted.start : self._hosted.stop]
        self.agents.restore(
            [None if ok else old for ok, old in zip(sound, aggregates, strict=True)]
        )
        for site, ok, count in zip(self.federation.sites, sound, steps, strict=True):
            if count and not ok:
                log.warning(
                    'site "%s" diverged in its closing steps and keeps its aggregate', site.name
                )
        return [count if ok else 0 for count, ok in zip(steps, sound, strict=True)]

    def _note_left_out(self, agents: list[int]) -> None:
        for agent in agents:
            self._history.rounds_left_out[agent] += 1
            if self._history.rounds_left_out[agent] == 1:
                log.warning(
                    'site "%s" is left out of round %d: its parameters, loss or predictions are'
                    " NaN, infinite or absurdly large. It goes on from a healthy aggregate, and"
                    " the summary counts any further rounds",
                    self.federation.names[agent],
                    self.round,
                )


_UNIFORM = (
    "There is no side information, so the kernel weights w are uniform: every agent gets the plain"
    " average of all models. principal=heldout can tell sites apart without it."
)
_NO_SIDE = {
    "heldout": "There is no side information, so the kernel weights w start uniform, and the"
    " held-out rows decide how far each site leans on the others."
}
