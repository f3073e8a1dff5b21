"""Stepping all of a rank's agents together with vmap."""

import inspect
import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from elmix.agents.agent import Agent, clip_scale
from elmix.core.heartbeat import heartbeat
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.exchange.flat import FlatModels
from elmix.exchange.predictor import STACK_FROM_AGENTS, STACK_UP_TO_SIZE
from elmix.tasks.inference import call, main_output
from elmix.tasks.rows import Inputs, TensorRows, concatenate, map_inputs

log = logging.getLogger(__name__)

# Short batches are padded to the longest. Past this much padding the plain loop is quicker.
MOST_PADDING = 4
FREE_ROWS_PER_AGENT = 256


class Stacked:
    def __init__(self, agents: Sequence[Agent], flat: FlatModels) -> None:
        self._agents = agents
        self._config = agents[0].config
        self._objective = agents[0].objective
        self._device = flat.device
        views = flat.views()
        order = [name for name, p in agents[0].model.named_parameters() if p.requires_grad]
        self._parameters = {name: views[name].detach().requires_grad_() for name in order}
        self._rows = concatenate([a.rows for a in agents if isinstance(a.rows, TensorRows)])
        self._offsets = np.cumsum([0, *(agent.order.rows for agent in agents)])
        sizes = torch.tensor([agent.order.size for agent in agents])
        self._width = int(sizes.max())
        self._padded = bool((sizes < self._width).any())
        real = torch.arange(self._width) < sizes[:, None]
        self._row_weights = (real.double() / sizes[:, None]).to(self._device)

    @classmethod
    def if_possible(cls, agents: Sequence[Agent], flat: FlatModels) -> "Stacked | None":
        """None unless a trial step gives the same gradient as the plain loop."""
        first, sizes = agents[0], [agent.order.size for agent in agents]
        room = max(MOST_PADDING * sum(sizes), FREE_ROWS_PER_AGENT * len(sizes))
        if (
            len(agents) < STACK_FROM_AGENTS
            or flat.size > STACK_UP_TO_SIZE
            or max(sizes) * len(sizes) > room
            or next(first.model.buffers(), None) is not None
            or not all(isinstance(agent.rows, TensorRows) for agent in agents)
            or (first.optimizer is not None and _needs_closure(first.optimizer))
        ):
            return None
        try:
            stacked = cls(agents, flat)
            stacked._compare_with_plain(int(np.argmin(sizes)))
        except Exception as reason:  # a fault of the model's own is raised again by the plain loop
            log.debug("stepping the agents one by one: %s", reason)
            return None
        return stacked

    def train(self, steps: Sequence[int], proximal: float) -> Tensor:
        """Take each agent's number of steps. Returns each one's mean loss."""
        counts = torch.tensor(steps, device=self._device)
        totals = torch.zeros(len(steps), dtype=torch.float64, device=self._device)
        parameters = list(self._parameters.values())
        anchor = [p.detach().clone() for p in parameters] if proximal else []
        first = self._agents[0]
        first.model.train()
        seed_everything(derive_seed(first.seed, first.steps_taken), self._device)
        for step, indices in enumerate(self._indices(steps)):
            losses, gradients = self._losses_and_gradients(indices)
            with torch.no_grad():
                if proximal:
                    for number, (now, start) in enumerate(zip(parameters, anchor, strict=True)):
                        gradients[number] = gradients[number].add(now - start, alpha=proximal)
                if step >= min(steps):
                    resting = counts <= step
                    losses = losses.masked_fill(resting, 0)
                    gradients = [g.masked_fill(_per_agent(resting, g), 0) for g in gradients]
                self._descend(gradients, [step < count for count in steps])
                totals += losses
            heartbeat.beat()
        for agent, count in zip(self._agents, steps, strict=True):
            agent.steps_taken += count
        return totals / counts.clamp(min=1)

    def _descend(self, gradients: list[Tensor], stepping: list[bool]) -> None:
        scale = clip_scale(gradients, self._config.clip_norm)
        if self._config.optimizer is None:
            for parameter, gradient in zip(self._parameters.values(), gradients, strict=True):
                parameter.addcmul_(gradient, _per_agent(scale, gradient), value=-self._config.lr)
            return
        for number, agent in enumerate(self._agents):
            if stepping[number] and agent.optimizer is not None:
                agent.give_gradients([gradient[number] for gradient in gradients], scale[number])
                agent.optimizer.step()
                agent.optimizer.zero_grad()

    def _indices(self, steps: Sequence[int]) -> Tensor:
        """(steps, agents, width). Padding repeats an agent's own first row, with weight zero."""
        indices = np.zeros((max(steps), len(steps), self._width), dtype=np.int64)
        for number, (agent, count) in enumerate(zip(self._agents, steps, strict=True)):
            if count:
                order = agent.order
                indices[:count, number, : order.size] = order.take(agent.steps_taken, count)
        return torch.from_numpy(indices + self._offsets[:-1, None]).to(self._device)

    def _losses_and_gradients(self, indices: Tensor) -> tuple[Tensor, list[Tensor]]:
        batch = self._rows.map(
            lambda values: values.index_select(0, indices.flatten()).unflatten(0, indices.shape)
        )
        with torch.enable_grad():
            if self._objective.custom is None:
                outputs = vmap(self._output)(self._parameters, batch.x)
                by_row = self._objective.by_row(outputs.flatten(0, 1), batch.y.flatten(0, 1))
                losses = self._weigh(by_row.view(indices.shape))
            elif self._padded:
                each_row = vmap(self._row_loss, in_dims=(None, 0, 0))
                losses = self._weigh(vmap(each_row)(self._parameters, batch.x, batch.y))
            else:
                losses = vmap(self._loss)(self._parameters, batch.x, batch.y)
            gradients = torch.autograd.grad(losses.sum(), list(self._parameters.values()))
        return losses.detach(), list(gradients)

    def _weigh(self, by_row: Tensor) -> Tensor:
        return (by_row * self._row_weights.to(by_row.dtype)).sum(1)

    def _output(self, parameters: dict[str, Tensor], x: Inputs) -> Tensor:
        return main_output(call(self._agents[0].model, x, parameters))

    def _loss(self, parameters: dict[str, Tensor], x: Inputs, y: Tensor) -> Tensor:
        return self._objective(call(self._agents[0].model, x, parameters), y)

    def _row_loss(self, parameters: dict[str, Tensor], x: Inputs, y: Tensor) -> Tensor:
        return self._loss(parameters, map_inputs(lambda values: values[None], x), y[None])

    def _compare_with_plain(self, number: int) -> None:
        """The agent with the most padding shows whether the model lets rows affect each other."""
        agent = self._agents[number]
        self._agents[0].model.train()
        agent.model.train()
        _, together = self._losses_and_gradients(self._indices([1] * len(self._agents))[0])
        rows = torch.from_numpy(agent.order.take(agent.steps_taken, 1)[0])
        _, alone = agent.loss_and_gradients(agent.rows.take(rows))
        for stacked, plain in zip(together, alone, strict=True):
            assert plain is not None
            slack = max(1e-4, 8 * torch.finfo(plain.dtype).eps) * (plain.abs().max().item() + 1e-3)
            if not torch.allclose(stacked[number], plain, rtol=0, atol=slack, equal_nan=True):
                raise ValueError("vmap gives another gradient")


def _per_agent(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))


def _needs_closure(optimizer: torch.optim.Optimizer) -> bool:
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    return closure is not None and closure.default is inspect.Parameter.empty
