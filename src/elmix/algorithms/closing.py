"""What follows the last mix: a fixed number of local steps, or as much as held-out rows call for.

Those rows have then done their job, so the sites that they were split off train on them too.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from operator import attrgetter
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.agents.steps import OwnOptimizers
from elmix.algorithms.closing_shares import SHARES, closing_shares
from elmix.algorithms.faults import corrupting_updates, spoilers
from elmix.config.schema import Config
from elmix.evaluation.evaluator import Evaluator
from elmix.exchange.flat import FlatModels
from elmix.federation.agree import announce
from elmix.mixing.messages import ClosingCheck
from elmix.mixing.round import Mixing

log = logging.getLogger(__name__)

JUDGED_ROWS = 256  # of each site
# Training ends with the mean of this many models from its second half, which evens out its noise.
AVERAGED = 8
# The share of the closing steps that goes to rounds on all rows: where the sites go all the way to
# their tuned models, and where they go none of it.
LEAST_REFIT, MOST_REFIT = 0.25, 0.75
_ABSENT = ClosingCheck([0.0, 0.0], 0.0)


def finetune(
    agents: Agents,
    mixing: Mixing,
    evaluator: Evaluator,
    train: Callable[[int], None],
    rounds: int,
    trust: Tensor | None,
    config: Config,
) -> list[int]:
    """Collective. Returns how many steps each hosted agent kept: none where they broke it."""
    fixed, local_steps = agents.config.finetune_steps, agents.config.local_steps
    most = int(mixing.principal.closing_share * rounds * local_steps)
    if not (fixed or most):
        return [0] * len(agents)
    evaluator.thaw_heldout()  # if a site was lost, the survivors close again
    aggregates = agents.snapshot()
    if fixed:
        agents.train(fixed)
        steps = [fixed] * len(agents)
    else:
        again = round(LEAST_REFIT * most / local_steps) if _refits(agents, mixing, config) else 0
        tuning = _Tuning(agents, train, most - again * local_steps)
        shares, usual = tuning.choose(mixing, evaluator, trust)
        if again:
            again += int((MOST_REFIT - LEAST_REFIT) * (1 - usual) * most / local_steps)
            tuning.steps = most - again * local_steps
            evaluator.freeze_heldout()
            agents.restore(aggregates)
            assert isinstance(agents.steps, OwnOptimizers)
            with agents.steps.on_split_off_rows():
                numbers = iter(range(rounds + 1, rounds + again + 1))
                tuning.average(partial(_rounds, agents, mixing, config, numbers), again)
                aggregates = agents.snapshot()
                tuning.repeat(shares)
        steps = (shares * tuning.steps).round().long().tolist()

    sound = []
    own = zip(agents.flat.norms().tolist(), agents.trial_losses().tolist(), strict=True)
    checks = mixing.sites.gather([ClosingCheck(*each) for each in own], _ABSENT)
    if mixing.coordinator:
        norms = torch.tensor([check.norms for check in checks], dtype=torch.float64)
        losses = torch.tensor([check.loss for check in checks], dtype=torch.float64)
        sound = mixing.coordinator.health.sound(norms, losses).tolist()
    sound = mixing.sites.scatter(sound)
    agents.restore([None if ok else old for ok, old in zip(sound, aggregates, strict=True)])
    for agent, ok, count in zip(agents.members, sound, steps, strict=True):
        if count and not ok:
            name = agent.site.name
            log.warning('site "%s" diverged in its closing steps and keeps its aggregate', name)
    return [count if ok else 0 for count, ok in zip(steps, sound, strict=True)]


def _refits(agents: Agents, mixing: Mixing, config: Config) -> bool:
    """Collective. Further rounds would undo the choice of the best one."""
    if not mixing.principal.makes_offers or config.agent.shared_steps or config.stop.keep_best:
        return False
    return any(announce(mixing.group, any(agent.site.split_off for agent in agents.members)))


def _rounds(
    agents: Agents, mixing: Mixing, config: Config, numbers: Iterator[int], count: int
) -> None:
    """The principal has no fresh rows left, so it mixes by what it knew."""
    hosted = mixing.participant.layout.hosted(mixing.group.rank)
    for number in islice(numbers, count):
        with corrupting_updates(agents, spoilers(agents, config, number)):
            agents.train(config.agent.local_steps, config.agent.proximal)
        left_out = mixing.mix(number, with_offers=False).left_out
        agents.recover(hosted.index(agent) for agent in left_out if agent in hosted)


class _Tuning:
    """Each site fine-tunes, and ends on the line from its aggregate to the tuned model."""

    def __init__(self, agents: Agents, train: Callable[[int], None], steps: int) -> None:
        self._agents, self._train, self.steps = agents, train, steps
        self._models = _Models(agents.flat)

    def choose(
        self, mixing: Mixing, evaluator: Evaluator, trust: Tensor | None
    ) -> tuple[Tensor, float]:
        """Collective: tune, and go as far as rank 0 says.

        Returns the hosted agents' shares, and the mean of all.
        """
        move, losses, shares = self._tune(), [], []
        for share in SHARES:
            move(torch.full((len(self._agents),), share))
            losses.append(evaluator.heldout_losses(JUDGED_ROWS))
        if mixing.group.is_principal:
            rows = evaluator.heldout_rows.clip(max=JUDGED_ROWS)
            in_nats = mixing.validation.task.family.loss_in_nats and not self._agents.custom_loss
            votes = np.ones(len(rows)) if trust is None else trust.numpy()
            shares = closing_shares(losses, rows, votes, in_nats).tolist()
        move(own := torch.tensor(mixing.sites.scatter(shares), dtype=torch.float64))
        return own, mixing.group.broadcast(fmean(shares) if shares else None)

    def repeat(self, shares: Tensor) -> None:
        self._tune()(shares)

    def average(self, train: Callable[[int], None], steps: int) -> None:
        """Train, and end with the mean of the last models."""
        count = min(AVERAGED, max(steps // 2, 1))
        stride = max(steps // (2 * count), 1)
        train(steps - (count - 1) * stride)
        mean = self._models.read()
        for number in range(2, count + 1):
            train(stride)
            for total, tensor in zip(mean, self._models.tensors(), strict=True):
                total.lerp_(tensor.to(total.dtype), 1 / number)
        self._models.write(mean)

    def _tune(self) -> Callable[[Tensor], None]:
        """Returns what puts each agent at its share of the way."""
        start = self._models.read()
        self.average(self._train, self.steps)
        return partial(self._models.blend, start, self._models.read())


class _Models:
    """All that training changes in the hosted models, as tensors with agents in front."""

    def __init__(self, flat: FlatModels) -> None:
        self._flat = flat
        # What stays at its site outside the blocks must still match the parameters that are kept.
        self._local = [(a, name) for a in range(len(flat.models)) for name in flat.loose(a)]

    def tensors(self) -> list[Tensor]:
        models = self._flat.models
        local = [attrgetter(name)(models[agent]).detach()[None] for agent, name in self._local]
        return [*(block.values for block in self._flat.all_blocks), *local]

    def read(self) -> list[Tensor]:
        return [
            tensor.to(torch.promote_types(tensor.dtype, torch.float32), copy=True)
            for tensor in self.tensors()
        ]

    def write(self, values: Sequence[Tensor]) -> None:
        for tensor, value in zip(self.tensors(), values, strict=True):
            tensor.copy_(value)

    def blend(self, start: Sequence[Tensor], end: Sequence[Tensor], shares: Tensor) -> None:
        everyone = [range(len(shares))] * len(self._flat.all_blocks)
        owners = [*everyone, *([agent] for agent, _ in self._local)]
        for values, old, new, agents in zip(self.tensors(), start, end, owners, strict=True):
            for row, agent in enumerate(agents):
                share = shares[agent].item()  # 0 × NaN is NaN
                values[row] = old[row].lerp(new[row], share) if share else old[row]
