"""The update rule, the same for one agent's parameters and for many agents' stacked ones."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler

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


def make_scaler(parameters: Sequence[Tensor], optimizer: Any) -> GradScaler:
    """For fp16, in which small gradients would round to zero unless the loss were scaled up."""
    if any(parameter.dtype == torch.float16 for parameter in parameters):
        raise InputError(
            "agent.precision=fp16 needs the trained parameters in float32: build the model so."
            " Frozen ones may be float16"
        )
    if closure_use(optimizer) == "needed":
        raise InputError(
            "agent.precision=fp16 cannot scale the loss for an optimiser that needs a closure:"
            " choose bf16, or another agent.optimizer"
        )
    return GradScaler(parameters[0].device.type)


class Update:
    """One round's steps: `backward()`, the FedProx term, clipping, and `optimizer.step()`."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        optimizer: Any,
        clip_norm: float | None,
        proximal: float,
        agents: int = 1,
        scaler: GradScaler | None = None,
    ) -> None:
        """With several `agents`, each parameter has them in front, and each is clipped alone."""
        self._parameters, self._optimizer, self._agents = parameters, optimizer, agents
        self._clip_norm, self._proximal, self._scaler = clip_norm, proximal, scaler
        self._anchors = [p.detach().clone() for p in parameters] if proximal else []
        self._gives_closure = closure_use(optimizer) != "none"

    def step(self, *parts: Callable[[], Tensor]) -> Tensor:
        """One step on the sum of the parts' losses. Returns that sum before it, for each agent."""
        losses = self.backward(parts)
        if self._scaler is not None:  # it skips a step whose gradient has overflowed
            self._scaler.step(self._optimizer)
            self._scaler.update()
        elif self._gives_closure:  # a line search asks for the loss often, and the first is at hand
            at_hand = [losses]
            self._optimizer.step(lambda: at_hand.pop() if at_hand else self.backward(parts))
        else:
            self._optimizer.step()
        self.zero_grad()
        return losses

    def backward(self, parts: Sequence[Callable[[], Tensor]]) -> Tensor:
        self.zero_grad()
        losses = reduce(add, map(self._accumulate, parts))
        if self._scaler is not None:
            self._scaler.unscale_(self._optimizer)
        gradients = []
        for number, parameter in enumerate(self._parameters):
            if parameter.grad is not None:
                parameter.grad = gradient = parameter.grad.to_dense()
                if self._proximal:
                    gradient.add_(parameter.detach() - self._anchors[number], alpha=self._proximal)
                gradients.append(gradient)
        if self._clip_norm is not None:
            clip(gradients, self._agents, self._clip_norm)
        return losses

    def _accumulate(self, compute_losses: Callable[[], Tensor]) -> Tensor:
        with torch.enable_grad():
            losses = compute_losses()
            total = losses.sum() if losses.ndim else losses
            (total if self._scaler is None else self._scaler.scale(total)).backward()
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
