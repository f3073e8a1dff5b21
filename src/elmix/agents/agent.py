"""One agent: a model, its site's rows, and gradient steps on them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from elmix.agents.loaders import BatchOrder
from elmix.config.components import build
from elmix.config.schema import AgentConfig
from elmix.core.heartbeat import heartbeat
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.data.federation import Site
from elmix.errors import InputError
from elmix.tasks.inference import call, first_parameter, prepare
from elmix.tasks.loss import Objective
from elmix.tasks.rows import Rows, TensorRows


class Agent:
    def __init__(
        self, site: Site, model: nn.Module, objective: Objective, config: AgentConfig, seed: int
    ) -> None:
        self.site, self.model, self.objective, self.config = site, model, objective, config
        self.seed = derive_seed(seed, "agent", site.name)
        self.order = BatchOrder(len(site.train), config.batch_size, self.seed)
        self.steps_taken = 0
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        self._like = first_parameter(model)
        self.rows: Rows = site.train
        if isinstance(site.train, TensorRows):
            self.rows = self.placed(site.train)
        self.reset_optimizer()

    def reset_optimizer(self) -> None:
        # Plain SGD needs no torch.optim, whose first use costs each rank seconds.
        self.optimizer: torch.optim.Optimizer | None = None
        if (spec := self.config.optimizer) is not None:
            self.optimizer = build("agent.optimizer", spec, self.parameters, lr=self.config.lr)
            if not isinstance(self.optimizer, torch.optim.Optimizer):
                raise InputError(f"agent.optimizer: {spec['_target_']} is not a torch optimiser")

    def placed(self, rows: TensorRows) -> TensorRows:
        return TensorRows(prepare(rows.x, self._like), rows.y.to(self._like.device))

    def train(self, steps: int, proximal: float) -> Tensor:
        """Take the steps. Returns their mean loss, which stays on the device."""
        total = torch.zeros((), dtype=torch.float64, device=self._like.device)
        if not steps:
            return total
        # Dropout and augmentation follow from the step count, so it is all the state they have.
        seed_everything(derive_seed(self.seed, self.steps_taken), self._like.device)
        self.model.train()
        anchor = [p.detach().clone() for p in self.parameters] if proximal else []
        for batch in self._batches(steps):
            total += self._step(lambda batch=batch: self._gradients(batch, anchor, proximal))  # type: ignore[misc]
            heartbeat.beat()
        self.steps_taken += steps
        return total / steps

    def loss_and_gradients(self, batch: TensorRows) -> tuple[Tensor, list[Tensor | None]]:
        with torch.enable_grad():
            loss = self.objective(call(self.model, batch.x), batch.y)
            gradients = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        return loss.detach(), [g.to_dense() if g is not None else None for g in gradients]

    def give_gradients(self, gradients: Sequence[Tensor | None], scale: Tensor) -> None:
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = None if gradient is None else (gradient * scale).to(parameter.dtype)

    def _batches(self, steps: int) -> "Sequence[TensorRows] | map[TensorRows]":
        if not isinstance(self.rows, TensorRows):
            indices = torch.from_numpy(self.order.take(self.steps_taken, steps))
            return map(self.placed, map(self.rows.take, indices))
        if self.order.is_full:
            return [self.rows] * steps
        indices = torch.from_numpy(self.order.take(self.steps_taken, steps))
        return map(self.rows.take, indices.to(self._like.device))

    def _gradients(
        self, batch: TensorRows, anchor: list[Tensor], proximal: float
    ) -> tuple[Tensor, list[Tensor | None], Tensor]:
        loss, gradients = self.loss_and_gradients(batch)
        if proximal:
            gradients = [
                None if gradient is None else gradient.add(now.detach() - start, alpha=proximal)
                for gradient, now, start in zip(gradients, self.parameters, anchor, strict=True)
            ]
        given = [gradient[None] for gradient in gradients if gradient is not None]
        return loss, gradients, clip_scale(given, self.config.clip_norm)[0]

    def _step(self, compute: Callable[[], tuple[Tensor, list[Tensor | None], Tensor]]) -> Tensor:
        if self.optimizer is None:
            loss, gradients, scale = compute()
            with torch.no_grad():
                for parameter, gradient in zip(self.parameters, gradients, strict=True):
                    if gradient is not None:
                        parameter.addcmul_(gradient, scale, value=-self.config.lr)
            return loss
        losses = []

        def closure() -> Tensor:
            loss, gradients, scale = compute()
            self.give_gradients(gradients, scale)
            losses.append(loss)
            return loss

        self.optimizer.step(closure)  # type: ignore[arg-type]
        self.optimizer.zero_grad()
        return losses[0]


def clip_scale(gradients: Sequence[Tensor], limit: float | None) -> Tensor:
    """(agents,) factors that bring gradients, each (agents, ...), within the limit."""
    wide = torch.promote_types(gradients[0].dtype, torch.float32)
    if limit is None:
        return gradients[0].new_ones(len(gradients[0]), dtype=wide)
    norms = [torch.linalg.vector_norm(g.reshape(len(g), -1).to(wide), dim=1) for g in gradients]
    return limit / torch.linalg.vector_norm(torch.stack(norms), dim=0).clamp(min=limit)
