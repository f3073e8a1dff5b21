"""The update rule, the same for one agent's parameters and for many agents' stacked ones."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from elmix.config.components import build
from elmix.config.schema import AgentConfig
from elmix.errors import InputError


class GradientDescent:
    """θ ← θ − γ g. It stands in for `torch.optim.SGD`, whose first use costs each rank seconds."""

    def __init__(self, parameters: Sequence[Tensor], lr: float) -> None:
        self.param_groups: list[dict[str, Any]] = [{"params": parameters, "lr": lr}]
        self.state: dict[Tensor, dict[str, Tensor]] = defaultdict(dict)

    def step(self) -> None:
        (group,) = self.param_groups
        with torch.no_grad():
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.add_(parameter.grad, alpha=-group["lr"])

    def state_dict(self) -> None:
        return None

    def load_state_dict(self, state: None) -> None:
        pass


def make_optimizer(parameters: Sequence[Tensor], config: AgentConfig, **offered: Any) -> Any:
    if config.optimizer is None:
        return GradientDescent(parameters, config.lr)
    optimizer = build("agent.optimizer", config.optimizer, parameters, lr=config.lr, **offered)
    if not isinstance(optimizer, torch.optim.Optimizer):
        name = config.optimizer["_target_"]
        raise InputError(f"agent.optimizer: {name} is not a torch optimiser")
    return optimizer


class Update:
    """One round's steps: `backward()`, the FedProx term, clipping, and `optimizer.step()`."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        optimizer: Any,
        clip_norm: float | None,
        proximal: float,
        agents: int = 1,
    ) -> None:
        """With several `agents`, each parameter has them in front, and each is clipped alone."""
        self._parameters, self._optimizer, self._agents = parameters, optimizer, agents
        self._clip_norm, self._proximal = clip_norm, proximal
        self._anchors = [p.detach().clone() for p in parameters] if proximal else []
        self._gives_closure = closure_use(optimizer) != "none"

    def step(self, compute_losses: Callable[[], Tensor]) -> Tensor:
        """Returns the agents' losses before the step."""
        losses = self.backward(compute_losses)
        if self._gives_closure:  # a line search asks for the loss often, and the first is at hand
            at_hand = [losses]
            self._optimizer.step(
                lambda: at_hand.pop() if at_hand else self.backward(compute_losses)
            )
        else:
            self._optimizer.step()
        self.zero_grad()
        return losses

    def backward(self, compute_losses: Callable[[], Tensor]) -> Tensor:
        self.zero_grad()
        with torch.enable_grad():
            losses = compute_losses()
            (losses.sum() if losses.ndim else losses).backward()
        gradients = []
        for number, parameter in enumerate(self._parameters):
            if parameter.grad is not None:
                parameter.grad = gradient = parameter.grad.to_dense()
                if self._proximal:
                    gradient.add_(parameter.detach() - self._anchors[number], alpha=self._proximal)
                gradients.append(gradient)
        if self._clip_norm is not None:
            clip(gradients, self._agents, self._clip_norm)
        return losses.detach()

    def zero_grad(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None


def clip(gradients: Sequence[Tensor], agents: int, limit: float) -> None:
    """Scale each agent's gradient down to the limit, without reading a number off the device."""
    wide = torch.promote_types(gradients[0].dtype, torch.float32)
    norms = [torch.linalg.vector_norm(g.reshape(agents, -1).to(wide), dim=1) for g in gradients]
    scale = limit / torch.linalg.vector_norm(torch.stack(norms), dim=0).clamp(min=limit)
    for gradient in gradients:
        gradient.mul_(scale.view([-1] + [1] * (gradient.ndim - 1) if gradient.ndim else []))


def closure_use(optimizer: Any) -> str:
    """Whether an optimiser's closure is "needed", of use to "none", or "unknown" to be either."""
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    if closure is not None and closure.default is inspect.Parameter.empty:
        return "needed"
    return "none" if closure is None or optimizer.__module__.startswith("torch.") else "unknown"
