"""Stepping all of a rank's agents together with vmap."""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from elmix.agents.agent import Agent
from elmix.agents.schedule import set_rate
from elmix.agents.update import GradientDescent, Update, closure_use
from elmix.core.accelerator import full_float32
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
        views = flat.all_views()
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
            or first.config.accumulate > 1
            or first.config.precision != "float32"
            or closure_use(first.optimizer) == "needed"
        ):
            return None
        try:
            stacked = cls(agents, flat)
            stacked._compare_with_plain(int(np.argmin(sizes)))
        except Exception as reason:  # a fault of the model's own is raised again by the plain loop
            log.debug("stepping the agents one by one: %s", reason)
            return None
        return stacked

    def train(
        self, numbers: list[int], steps: int, proximal: float, rates: list[float] | None
    ) -> Tensor:
        """Take steps with the agents of these numbers. Returns each one's mean loss."""
        first, parameters = self._agents[0], list(self._parameters.values())
        totals = torch.zeros(len(numbers), dtype=torch.float64, device=self._device)
        first.model.train()
        seed_everything(derive_seed(first.seed, first.steps_taken), self._device)
        optimizer = (
            _EachAgent({number: self._agents[number] for number in numbers}, parameters)
            if self._config.optimizer
            else GradientDescent(parameters, self._config.lr)
        )
        update = Update(parameters, optimizer, self._config.clip_norm, proximal, len(self._agents))
        for step, indices in enumerate(self._indices(numbers, steps)):
            set_rate(optimizer, rates, step)
            totals += update.step(partial(self._losses, numbers, indices))
            heartbeat.beat()
        for number in numbers:
            self._agents[number].steps_taken += steps
        return totals / steps

    def _indices(self, numbers: list[int], steps: int) -> Tensor:
        """(steps, agents, width). Padding repeats an agent's own first row, with weight zero."""
        indices = np.zeros((steps, len(numbers), self._width), dtype=np.int64)
        for place, agent in enumerate(self._agents[number] for number in numbers):
            indices[:, place, : agent.order.size] = agent.order.take(agent.steps_taken, steps)
        return torch.from_numpy(indices + self._offsets[numbers, None]).to(self._device)

    def _losses(self, numbers: list[int], indices: Tensor) -> Tensor:
        batch = self._rows.map(
            lambda values: values.index_select(0, indices.flatten()).unflatten(0, indices.shape)
        )
        parameters, weights = self._parameters, self._row_weights
        if len(numbers) < len(self._agents):
            parameters = {name: values[numbers] for name, values in parameters.items()}
            weights = weights[numbers]
        weights = weights if batch.weight is None else weights * batch.weight
        if self._objective.custom is None:
            outputs = vmap(self._output)(parameters, batch.x)
            by_row = self._objective.by_row(outputs.flatten(0, 1), batch.y.flatten(0, 1))
        elif self._padded or batch.weight is not None:
            by_row = vmap(vmap(self._row_loss, in_dims=(None, 0, 0)))(parameters, batch.x, batch.y)
        else:
            return vmap(self._loss)(parameters, batch.x, batch.y)
        return (by_row.view(indices.shape) * weights.to(by_row.dtype)).sum(1)

    def _output(self, parameters: dict[str, Tensor], x: Inputs) -> Tensor:
        item = self._objective.adapter.task.reading.item
        return main_output(call(self._agents[0].model, x, parameters), item)

    def _loss(self, parameters: dict[str, Tensor], x: Inputs, y: Tensor) -> Tensor:
        return self._objective(call(self._agents[0].model, x, parameters), y)

    def _row_loss(self, parameters: dict[str, Tensor], x: Inputs, y: Tensor) -> Tensor:
        return self._loss(parameters, map_inputs(lambda values: values[None], x), y[None])

    def _compare_with_plain(self, number: int) -> None:
        """The agent with the most padding shows whether the model lets rows affect each other."""
        agent = self._agents[number]
        self._agents[0].model.train()
        agent.model.train()
        rows = torch.from_numpy(agent.order.take(agent.steps_taken, 1)[0])
        with torch.enable_grad(), full_float32(convolutions=True):
            everyone = list(range(len(self._agents)))
            losses = self._losses(everyone, self._indices(everyone, 1)[0])
            together = torch.autograd.grad(losses.sum(), list(self._parameters.values()))
            alone = torch.autograd.grad(agent.loss(agent.rows.take(rows)), agent.parameters)
        for stacked, plain in zip(together, map(Tensor.to_dense, alone), strict=True):
            slack = max(1e-4, 8 * torch.finfo(plain.dtype).eps) * (plain.abs().max().item() + 1e-3)
            if not torch.allclose(stacked[number], plain, rtol=0, atol=slack, equal_nan=True):
                raise ValueError("vmap gives another gradient")


class _EachAgent:
    """Steps each agent's own optimiser on its share of the stacked gradients."""

    def __init__(self, agents: dict[int, Agent], parameters: Sequence[Tensor]) -> None:
        self._agents, self._parameters = agents, parameters
        self.param_groups = [group for a in agents.values() for group in a.optimizer.param_groups]

    def step(self) -> None:
        for number, agent in self._agents.items():
            for own, stacked in zip(agent.parameters, self._parameters, strict=True):
                own.grad = None if stacked.grad is None else stacked.grad[number]
            agent.optimizer.step()
            agent.optimizer.zero_grad()
