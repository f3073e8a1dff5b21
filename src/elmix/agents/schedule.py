"""`agent.scheduler`: the learning rate as a pure function of the step, so it needs no saving."""

from collections.abc import Sequence
from typing import Any

import torch

from elmix.config.components import Spec, build
from elmix.errors import InputError


class Schedule:
    """Runs a torch scheduler on a stand-in optimiser, and notes the factor on each step's rate."""

    def __init__(self, spec: Spec, lr: float, total: int) -> None:
        self._lr, self._total = lr, total
        self._optimizer = torch.optim.SGD([torch.zeros(1)], lr, momentum=0.9)
        lengths = dict.fromkeys(("total_steps", "T_max", "num_training_steps"), total)
        self._scheduler = build("agent.scheduler", spec, self._optimizer, **lengths)
        follows_steps = isinstance(self._scheduler, torch.optim.lr_scheduler.LRScheduler)
        if not follows_steps or type(self._scheduler) is torch.optim.lr_scheduler.ReduceLROnPlateau:
            raise InputError(
                f"agent.scheduler: {spec['_target_']} must give a torch scheduler that needs no"
                " metric; stop.keep_best and stop.no_gain act on the held-out loss"
            )
        self._factors: list[float] = []

    def factors(self, first: int, steps: int) -> list[float]:
        """Steps beyond the run's total, such as closing steps, keep its last rate."""
        while len(self._factors) < min(first + steps, self._total):
            if self._factors:
                self._optimizer.step()
                self._scheduler.step()
            self._factors.append(self._optimizer.param_groups[0]["lr"] / self._lr)
        return [self._factors[min(step, self._total - 1)] for step in range(first, first + steps)]


def set_rate(optimizer: Any, factors: Sequence[float] | None, step: int) -> None:
    if factors:
        for group in optimizer.param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * factors[step]
