"""What is being predicted, and how a prediction is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, Literal, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from elmix.tasks.inference import BATCH_ROWS, Item, predict
from elmix.tasks.rows import Inputs

# (predictions, targets) -> one value a row, or their mean
Score: TypeAlias = Callable[[Tensor, Tensor], Tensor]
Kind: TypeAlias = Literal["regression", "classification"]
Axis: TypeAlias = Literal["first", "last"]

IGNORED = -100  # the class of a position with no label, as in torch's cross-entropy


@dataclass(frozen=True)
class Reading:
    """How a model's outputs and its data's targets are laid out. Model files keep it."""

    # A label names one of the classes; or marks it among all; or is 0 or 1 for its own logit.
    form: Literal["classes", "one_hot", "binary"] = "classes"
    class_axis: Axis = "first"  # of a row's axes
    next_token: bool = False  # a position predicts the label of the one after it
    probabilities: bool = False  # the outputs have been through a sigmoid or a softmax
    ignore_index: int | None = None  # besides −100
    has_gaps: bool = False  # some positions are known to have no label
    labels: str | None = None  # the keyword by which the model takes the targets, if it does
    needs_labels: bool = False  # it takes them for its predictions too, and not only for its loss
    large: bool = False  # the outputs are scored where they are computed, and never sent
    reduced: bool = False  # and the principal sees only a digest of them
    batch_rows: int = BATCH_ROWS  # the most that an evaluation runs at once
    item: Item = None  # the prediction among several outputs, unless it is the usual one


@dataclass(frozen=True)
class Task:
    """Predictions are (rows, outputs), or (rows, classes, *positions).

    Targets are (rows, outputs) too, or class indices (rows, *positions) of which some may be
    `IGNORED`. Each label of a multi-label row is a position with two classes.
    """

    kind: Kind
    input_shape: tuple[int, ...]  # of one row
    outputs: int  # targets, or classes
    target_scale: tuple[float, ...] | None = None  # target units per model unit, for each output
    survey: dict[str, Any] | None = None  # what a model that asks has learnt of all sites' inputs
    reading: Reading = Reading()

    @property
    def metric(self) -> str:
        return "mse" if self.kind == "regression" else "error_rate"

    @property
    def batch_rows(self) -> int:
        return self.reading.batch_rows

    def outputs_of(self, model: nn.Module, inputs: Inputs) -> Tensor:
        """The model's predictions as it gives them, found in batches that fit."""
        return predict(model, inputs, None, self.batch_rows, self.reading.item)

    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        """From the model's output, whose first `leading` axes run over agents and rows."""
        rows, size = output.shape[:leading], prod(output.shape[leading:])
        if self.kind == "regression":
            return output.reshape(*rows, size)
        if self.reading.form == "binary" or size == 1:  # a single logit becomes two
            logits = output.reshape(*rows, size)
            logits = logits.logit(1e-7) if self.reading.probabilities else logits
            output = torch.stack([torch.zeros_like(logits), logits], leading)
        else:
            if self.reading.probabilities:
                output = output.clamp(min=torch.finfo(output.dtype).tiny).log()
            if self.reading.class_axis == "last":
                output = output.movedim(-1, leading)
        return _squeezed(output, leading + 1)

    def targets(self, y: Tensor) -> Tensor:
        """From the data's targets."""
        reading, flat = self.reading, (len(y), prod(y.shape[1:]))
        if self.kind == "regression":
            return y.to(torch.promote_types(y.dtype, torch.float32)).reshape(flat)
        if reading.form == "one_hot":
            most, classes = y.max(1 if reading.class_axis == "first" else -1)
            return _squeezed(classes.where(most > 0, IGNORED), 1)
        wide = y if y.is_floating_point() else y.long()
        if reading.form == "binary":
            wide = wide.reshape(flat)
            classes, absent = (wide > 0.5).long(), wide == IGNORED
        else:
            classes, absent = wide.long(), wide < 0
        if reading.ignore_index is not None:
            absent = absent | (wide == reading.ignore_index)
        classes = classes.masked_fill(absent, IGNORED)
        if reading.next_token:
            classes = F.pad(classes[..., 1:], (0, 1), value=IGNORED)
        return _squeezed(classes, 1)

    def weights(self, targets: Tensor) -> Tensor:
        """What each row counts for in a mean: its number of labels."""
        if self.kind == "regression":
            return torch.ones(len(targets), dtype=torch.int64, device=targets.device)
        return (targets >= 0).reshape(len(targets), prod(targets.shape[1:])).sum(1)

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Each row's squared error or cross-entropy, in the model's units."""
        predictions = _widen(predictions)
        if self.kind == "classification":
            return self._by_label(F.cross_entropy(predictions, targets, reduction="none"), targets)
        return _by_row((predictions - targets.reshape_as(predictions)).square())

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Each row's share of the metric, in the target's own units."""
        if self.kind == "classification":
            best, guesses = predictions.max(1)
            wrong = (guesses != targets).double().where(~best.isnan(), torch.nan)
            return self._by_label(wrong.where(targets >= 0, 0), targets)
        misses = predictions.double() - targets.reshape_as(predictions)
        if self.target_scale is not None:
            misses = misses * misses.new_tensor(self.target_scale)
        return _by_row(misses.square())

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Each row's y − h(x), averaged over outputs; for classes, 1 − P(true class)."""
        if self.kind == "classification":
            surprise = F.cross_entropy(predictions.double(), targets, reduction="none")
            return self._by_label(-torch.expm1(-surprise), targets)
        return _by_row(targets.reshape_as(predictions) - predictions.double())

    def _by_label(self, values: Tensor, targets: Tensor) -> Tensor:
        """Each row's mean over its labels, of values that are zero where it has none."""
        if values.ndim == 1:
            return values
        return values.flatten(1).sum(1) / self.weights(targets).clamp(min=1)


def _widen(values: Tensor) -> Tensor:
    return values if values.dtype == torch.float64 else values.float()


def _by_row(values: Tensor) -> Tensor:
    return values if values.ndim == 1 else values.flatten(1).mean(1)


def _squeezed(values: Tensor, start: int) -> Tensor:
    """Without the axes of length 1 from `start` on."""
    if 1 not in values.shape[start:]:
        return values
    return values.reshape(*values.shape[:start], *(n for n in values.shape[start:] if n != 1))
