"""Each site trains by itself: for `principal=local`, and to say whether joining paid."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import nn

from elmix.agents.flat_steps import FlatSteps
from elmix.agents.recipe import TRIAL_STEPS, batches_alone, sized
from elmix.agents.steps import OwnOptimizers, Steps
from elmix.algorithms.base import Algorithm, Round
from elmix.algorithms.fallback import may_fall_back
from elmix.data.federation import Federation, Site
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import Diverged
from elmix.evaluation.selection import Selection
from elmix.federation.sums import Sums
from elmix.mixing.coordinator import RoundResult
from elmix.principals.local import Local
from elmix.tasks.rows import TensorRows

NO_ROWS = TensorRows(torch.empty(0), torch.empty(0))


class Alone(Algorithm[Steps]):
    def _make_steps(self) -> Steps:
        kind = FlatSteps if self.agents.config.shared_steps else OwnOptimizers
        return kind(self.agents.members, self.agents.flat, self.agents.config)

    def round(self, round: Round, pause: Callable[[], bool]) -> RoundResult:
        losses = self._local_steps(round, self.agents.steps_of(round.number))
        result = self.mixing.decide(round.number, losses, round.sample, pause(), round.watch)
        if result.left_out or result.plan.review:  # a broken model goes on from the others' mean
            self.mixing.form_aggregates(round.number, result, round.watch)
        self._recover(result)
        return result


def trained_alone(
    joint: Algorithm, sites: Sequence[Site], steps: int = TRIAL_STEPS
) -> list[nn.Module | None]:
    """The models that these hosted sites would have had without joining. Not collective."""
    config, sizes = joint.config, joint.agents.sizes
    sites = [replace(site, test=NO_ROWS) for site in sites]
    own = Federation([site.name for site in sites], Layout((len(sites),)), sites, joint.agents.task)
    # A model that can fall back ends at its best, and would spend as long on choosing a round.
    by_recipe = may_fall_back(joint.agents) and config.agent.shared_steps == "auto"
    rounds = 1 if by_recipe else config.rounds
    agent = sized(config.agent, sizes, rounds, True, steps if by_recipe else None)
    config = config.model_copy(update={"agent": agent, "exchange": "all_gather", "rounds": rounds})
    alone = Alone(config, own, Sums(Group(None, joint.group.compute_device)), Local())
    if by_recipe and isinstance(alone.steps, FlatSteps) and joint.config.agent.batch_size == "auto":
        alone.steps.batches = [batches_alone(len(site.train), sizes) for site in sites]
    chooses = not by_recipe and any(site.heldout for site in sites)
    selection = Selection(config, *alone.parts) if chooses else None
    try:
        for number in range(1, rounds + 1):
            result = alone.round(Round(number), pause=lambda: False)
            if selection and selection.chooses and selection.is_due(number):
                _, exhausted = selection.evaluate(number, result.decision)
                if exhausted:
                    break
    except Diverged:
        return [None] * len(sites)
    if selection:
        selection.restore_best()
    return [agent.model for agent in alone.agents.members]
