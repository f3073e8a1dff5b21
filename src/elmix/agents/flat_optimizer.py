"""One optimiser over whole flat blocks, which steps many agents at the cost of one call."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from elmix.agents.update import clip, make_optimizer
from elmix.config.schema import AgentConfig
from elmix.core.serialization import Tree
from elmix.errors import InputError
from elmix.exchange.flat import Block

# These treat each number by itself, so they cannot tell how tensors or agents are grouped.
ELEMENTWISE = ("SGD", "Adam", "AdamW", "Adamax", "NAdam", "RAdam", "RMSprop", "Adagrad", "Adadelta")


class FlatOptimizer:
    """`values` are laid out as the blocks are: (agents, d) each, or (d,) for one common model."""

    def __init__(
        self, blocks: Sequence[Block], values: Sequence[Tensor], config: AgentConfig, epoch: float
    ) -> None:
        self.values = [each.detach() for each in values]
        self.gradients = [torch.zeros_like(each) for each in self.values]
        self.by_agent = bool(values) and values[0].ndim == 2
        self._clip_norm = config.clip_norm
        self._held: list[Tensor] = []
        # Values θ₀ and a strength c, which add c ‖θ − θ₀‖² / 2 to the loss.
        self.anchor: tuple[Sequence[Tensor], Tensor | float] | None = None
        self.leaves: dict[str, Tensor] = {}  # by name, sharing the memory of `values`
        self.gradient_of: dict[str, Tensor] = {}
        for block, each, gradient in zip(blocks, self.values, self.gradients, strict=True):
            each.grad = gradient
            for slot in block.slots:
                self.leaves[slot.name] = slot.view(each).detach().requires_grad_()
                self.gradient_of[slot.name] = slot.view(gradient)
        self.optimizer: Any = make_optimizer(self.values or [torch.zeros(1)], config, epoch=epoch)
        kinds = tuple(getattr(torch.optim, name) for name in ELEMENTWISE)
        if config.optimizer and type(self.optimizer) not in kinds:
            raise InputError(
                f"agent.shared_steps needs one of the optimisers {', '.join(ELEMENTWISE)}"
            )

    def step(self, resting: Sequence[int] = ()) -> None:
        """Momentum would move the `resting` agents too, so they are put back."""
        if not self.values:
            return
        if self.anchor:
            centres, strength = self.anchor
            for gradient, now, centre in zip(self.gradients, self.values, centres, strict=True):
                gradient.add_((now - centre) * strength)
        if self._clip_norm is not None:
            clip(self.gradients, len(self.values[0]) if self.by_agent else 1, self._clip_norm)
        kept = [(each, each[list(resting)]) for each in self._rows()] if resting else []
        held = [each.clone() for each in self._held]
        self.optimizer.step()
        if held:
            torch._foreach_copy_(self._held, held)
        for each, old in kept:
            each[list(resting)] = old

    @contextmanager
    def holding(self, names: Collection[str]) -> Iterator[None]:
        """In this block, steps leave these tensors alone. Weight decay would shrink them."""
        self._held = [self.leaves[name].detach() for name in names if name in self.leaves]
        try:
            yield
        finally:
            self._held = []

    def state(self, agent: int | None = None) -> Tree:
        """A copy of the optimiser's state, or of one agent's share of it."""
        return [
            {
                key: (part if agent is None or part.shape != each.shape else part[agent]).clone()
                for key, part in self.optimizer.state.get(each, {}).items()
            }
            for each in self.values
        ]

    def restore(self, state: Tree, agent: int | None = None) -> None:
        """With no `agent`, a common model's state goes to every agent."""
        for each, saved in zip(self.values, state, strict=True):
            own = self.optimizer.state[each]
            for key, part in saved.items():
                if not part.ndim:  # a count of steps, which only a fused optimiser keeps on the GPU
                    fused = self.optimizer.defaults.get("fused")
                    own[key] = deepcopy(part).to(each.device if fused else "cpu")
                else:
                    whole = own[key] if key in own else own.setdefault(key, torch.zeros_like(each))
                    (whole if agent is None else whole[agent]).copy_(part)

    def reset(self, agent: int) -> None:
        for each in self._rows()[len(self.values) :]:
            each[agent] = 0

    def _rows(self) -> list[Tensor]:
        """The values, and then whatever the optimiser keeps for each of their numbers."""
        states = [part for own in self.optimizer.state.values() for part in own.values()]
        return [*self.values, *(part for part in states if part.ndim == 2)]
