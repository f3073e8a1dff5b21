"""Mixing with `overlap`: the agents take the next round's steps while this round's mix travels.

No mix outlasts its round. As without overlap, a round ends with the aggregates in the agents'
models, where evaluations, checkpoints and the closing steps find them. What an agent has trained
ahead waits beside its model, and the next round goes on from that.
"""

from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from math import nan

import torch
from torch import Tensor

from elmix.algorithms.base import Round
from elmix.algorithms.mixing import Mix, mix
from elmix.config.schema import Config
from elmix.core.background import Background
from elmix.core.logs import without_logs
from elmix.core.serialization import Tree
from elmix.data.federation import Federation
from elmix.errors import InputError
from elmix.exchange.flat import FlatModels
from elmix.federation.sums import Sums
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.late import DAMPING, copy_to_mix, correct
from elmix.principals.base import Principal
from elmix.tasks.inference import draws_at_random
from elmix.tasks.rows import spread_sample


class OverlappedMix(Mix):
    def __init__(
        self, config: Config, federation: Federation, sums: Sums, principal: Principal
    ) -> None:
        super().__init__(config, federation, sums, principal)
        agents, agent = self.agents, config.agent
        if principal.needs_heldout and len(agents):
            first = agents.members[0]
            rows = first.placed(spread_sample(first.site.train, 2))
            if draws_at_random(first.model, partial(first.objective.of, first.model, rows)):
                raise InputError(
                    "overlap: the model draws random numbers in eval mode, so judging it beside the"
                    " training would make the run irreproducible. Draw only if self.training, or"
                    " leave out overlap"
                )
        copies = [
            copy_to_mix(model, (p for p in model.parameters() if not p.requires_grad))
            for model in agents.flat.models or [agents.flat.template]
        ]
        mixed, by_site = agent.buffers == "mix", agents.flat.by_site
        self._copies = FlatModels(copies[: len(agents)], mixed, copies[0], agent.local, (), by_site)
        with without_logs():  # they would say everything twice
            self._late = self._join(principal, self._copies)
        self._late.coordinator = self.mixing.coordinator
        self._background = Background()
        # Of each hosted agent: its "model" and its "loss" after the steps of the next "round".
        self._ahead: list[Tree] = [None] * len(agents)

    def round(self, round: Round, pause: Callable[[], bool]) -> RoundResult:
        agents, copies = self.agents, self._copies
        losses = self._finish_steps(round)
        sent = [block.values.clone() for block in agents.flat.blocks]
        for number, model in enumerate(copies.models):
            model.load_state_dict(agents.model_state(number), strict=False)

        following = replace(self.plan(round.number + 1), watch=round.watch)
        work = partial(mix, self._late, round, losses, pause())
        mixed = self._background.start(work, copies.device)
        try:
            next_losses = self._train(following)
        except Exception:
            wait([mixed])  # whatever is sent next must not cut into it
            raise
        result = mixed.result()

        for number, agent in enumerate(self.hosted):
            if agent not in result.left_out:  # or else it trains again, from its aggregate
                # A model that held nothing new may be far behind, as after an absence.
                share = 1.0 if agent in result.plan.resting else DAMPING
                for block, old, new in zip(agents.flat.blocks, sent, copies.blocks, strict=True):
                    rows = block.values[number], old[number], new.values[number]
                    correct(*rows, share, block.trained)
                ahead = {"round": following.number, "loss": next_losses[number]}
                self._ahead[number] = ahead | {"model": agents.model_state(number)}
            aggregate = agents.model_state(number, copies.models[number])
            agents.members[number].model.load_state_dict(aggregate, strict=False)
        self._recover(result)
        return result

    def common_model(self) -> list[Tensor] | None:
        return self._late.participant.exchange.common

    def ahead(self) -> list[Tree]:
        return self._ahead

    def restore_ahead(self, states: list[Tree]) -> None:
        self._ahead = states

    def _finish_steps(self, round: Round) -> Tensor:
        """Bring each agent to the end of this round's steps. Returns their losses.

        A round that is repeated after the loss of a site takes new steps, so no masked sum has the
        same shares with and without that site.
        """
        aheads, self._ahead = self._ahead, [None] * len(self.agents)
        done: dict[int, float] = {}  # the losses of those that have taken them
        for number, ahead in enumerate(aheads):
            if ahead is not None:
                self.agents.members[number].model.load_state_dict(ahead["model"], strict=False)
                done |= {number: ahead["loss"]} if ahead["round"] == round.number else {}
        losses = [nan] * len(aheads)
        if len(done) < len(aheads):
            sample = torch.zeros(len(self.federation.names), dtype=torch.bool)
            sample[[self.hosted[n] for n in self._taking_part(round) if n not in done]] = True
            faults = {number: spoil for number, spoil in round.faults.items() if number not in done}
            losses = self._train(replace(round, sample=sample, faults=faults))
        return torch.tensor([done.get(*each) for each in enumerate(losses)], dtype=torch.float64)

    def _train(self, round: Round) -> list[float]:
        return self._local_steps(round, self.config.agent.local_steps).tolist()
