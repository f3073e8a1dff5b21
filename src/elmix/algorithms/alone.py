"""Each site trains by itself: for `principal=local`, and to say whether joining paid."""

from collections.abc import Callable
from dataclasses import replace

import torch

from elmix.agents import recipe
from elmix.agents.flat_steps import FlatSteps
from elmix.agents.steps import OwnOptimizers, Steps
from elmix.algorithms.base import Algorithm, Round
from elmix.config.schema import CorruptConfig
from elmix.data.federation import Federation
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


def trained_alone(joint: Algorithm) -> Alone | None:
    """What the hosted sites would have had without joining, unless that broke. Not collective."""
    config, agents = joint.config, joint.agents
    sites = [replace(site, test=NO_ROWS) for site in joint.federation.sites]
    own = Federation([site.name for site in sites], Layout((len(sites),)), sites, agents.task)
    rounds = (
        min(config.rounds, recipe.ALONE_ROUNDS)
        if config.agent.shared_steps == "auto"
        else config.rounds
    )
    sized = recipe.sized(config.agent, agents.sizes, rounds, alone=True)
    update = {
        "agent": sized,
        "exchange": "all_gather",
        "rounds": rounds,
        "corrupt": CorruptConfig(),
    }
    alone = Alone(
        config.model_copy(update=update),
        own,
        Sums(Group(None, joint.group.compute_device)),
        Local(),
    )
    if isinstance(alone.steps, FlatSteps) and config.agent.batch_size == "auto":
        alone.steps.batches = [recipe.batches_alone(len(s.train), agents.sizes) for s in sites]
    has_rows = any(site.heldout for site in sites) and recipe.SELECT
    selection = Selection(alone.config, *alone.parts) if has_rows else None
    try:
        for number in range(1, rounds + 1):
            result = alone.round(Round(number), pause=lambda: False)
            if selection and selection.chooses and selection.is_due(number):
                _, exhausted = selection.evaluate(number, result.decision)
                if exhausted:
                    break
    except Diverged:
        return None
    if selection:
        selection.restore_best()
    return alone
