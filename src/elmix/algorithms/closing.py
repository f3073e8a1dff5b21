"""Local steps after the last mix: a fixed number, or as many as help on the held-out rows."""

import logging
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.algorithms.closing_weights import CheckpointWeights, checkpoint_steps
from elmix.evaluation.evaluator import Evaluator
from elmix.exchange.flat import FlatModels
from elmix.mixing.messages import ClosingCheck
from elmix.mixing.round import Mixing

log = logging.getLogger(__name__)

JUDGED_ROWS = 256  # of each site
# A checkpoint is the mean of this many models from its last steps, which evens out minibatch noise.
AVERAGED = 8
_ABSENT = ClosingCheck([0.0, 0.0], 0.0)


def finetune(
    agents: Agents,
    mixing: Mixing,
    evaluator: Evaluator,
    train: Callable[[int], None],
    rounds: int,
    trust: Tensor | None,
) -> list[int]:
    """Collective. Returns how many steps each hosted agent kept: none where they broke it."""
    config = agents.config
    most = int(mixing.principal.closing_share * rounds * config.local_steps)
    if not (config.finetune_steps or most):
        return [0] * len(agents)
    aggregates = agents.snapshot()
    if config.finetune_steps:
        agents.train(config.finetune_steps)
        steps = [config.finetune_steps] * len(agents)
    else:
        steps = _average_checkpoints(agents, mixing, evaluator, train, most, trust)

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


def _average_checkpoints(
    agents: Agents,
    mixing: Mixing,
    evaluator: Evaluator,
    train: Callable[[int], None],
    most: int,
    trust: Tensor | None,
) -> list[int]:
    """Train on, and give each site a mean of its models along the way, weighted by rank 0."""
    group, layout = mixing.group, mixing.participant.layout
    models = _Models(agents.flat)
    losses = evaluator.heldout_losses(JUDGED_ROWS)
    if group.is_principal:
        rows = evaluator.heldout_rows.clip(max=JUDGED_ROWS)
        in_nats = mixing.validation.task.family.loss_in_nats and not agents.custom_loss
        votes = np.ones(layout.agents) if trust is None else trust.numpy()
        weights = CheckpointWeights(losses, rows, votes, in_nats)
    hosted = layout.hosted(group.rank)
    kept, kept_steps, taken = models.read(), torch.zeros(len(agents), dtype=torch.float64), 0
    for steps in checkpoint_steps(most):
        mean = _train_and_average(train, models, steps - taken)
        taken, latest = steps, models.read()
        models.write(mean)
        losses = evaluator.heldout_losses(JUDGED_ROWS)
        models.write(latest)
        del latest
        shares, go_on = group.broadcast(weights.add(losses) if group.is_principal else None)
        shares = torch.from_numpy(shares[hosted.start : hosted.stop])
        models.blend(kept, mean, shares)
        del mean  # or it would take up memory while the next one is trained
        kept_steps += shares * (steps - kept_steps)
        if not go_on:
            break
    models.write(kept)
    return kept_steps.round().long().tolist()


def _train_and_average(train: Callable[[int], None], models: "_Models", steps: int) -> list[Tensor]:
    count = min(AVERAGED, max(steps // 2, 1))
    stride = max(steps // (2 * count), 1)
    train(steps - (count - 1) * stride)
    mean = models.read()
    for number in range(2, count + 1):
        train(stride)
        for total, tensor in zip(mean, models.tensors(), strict=True):
            total.lerp_(tensor.to(total.dtype), 1 / number)
    return mean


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

    def blend(self, kept: Sequence[Tensor], new: Sequence[Tensor], shares: Tensor) -> None:
        everyone = [range(len(shares))] * len(self._flat.all_blocks)
        owners = [*everyone, *([agent] for agent, _ in self._local)]
        for old, fresh, agents in zip(kept, new, owners, strict=True):
            for row, agent in enumerate(agents):
                if share := shares[agent].item():  # 0 × NaN is NaN
                    old[row].lerp_(fresh[row], share)
