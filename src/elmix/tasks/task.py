"""What is being predicted, and how a prediction is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

# (predictions, targets) -> one value a row, or their mean
Score: TypeAlias = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Task:
    """Predictions are (rows, outputs). Targets are that too, or (rows,) class indices."""

    kind: Literal["regression", "classification"]
    input_shape: tuple[int, ...]  # of one row
    outputs: int  # targets, or classes
    target_scale: tuple[float, ...] | None = None  # target units per model unit, for each output
    survey: dict[str, Any] | None = None  # what a model that asks has learnt of all sites' inputs

    @property
    def metric(self) -> str:
        return "mse" if self.kind == "regression" else "error_rate"

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Each row's squared error or cross-entropy, in the model's units."""
        predictions = _widen(predictions)
        if self.kind == "classification":
            return _by_row(F.cross_entropy(predictions, targets, reduction="none"))
        return _by_row((predictions - targets.reshape_as(predictions)).square())

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Each row's share of the metric, in the target's own units."""
        if self.kind == "classification":
            wrong = _by_row((predictions.argmax(1) != targets).double())
            return wrong.where(_by_row(predictions.isnan().double()) == 0, torch.nan)
        misses = predictions.double() - targets.reshape_as(predictions)
        if self.target_scale is not None:
            misses = misses * misses.new_tensor(self.target_scale)
        return _by_row(misses.square())

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Each row's y − h(x), averaged over outputs; for classes, 1 − P(true class)."""
        if self.kind == "classification":
            surprise = F.cross_entropy(predictions.double(), targets, reduction="none")
            return _by_row(-torch.expm1(-surprise))
        return _by_row(targets.reshape_as(predictions) - predictions.double())


def _widen(values: Tensor) -> Tensor:
    return values if values.dtype == torch.float64 else values.float()


def _by_row(values: Tensor) -> Tensor:
    return values if values.ndim == 1 else values.flatten(1).mean(1)
