"""The loss that an agent descends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.func import functional_call

from elmix.errors import InputError
from elmix.tasks.inference import call, main_output, outputs_by_batch, predict, with_labels
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import Rows, TensorRows, map_inputs, spread_sample
from elmix.tasks.site_model import Loss, SiteModel
from elmix.tasks.task import Score

ADAPTED_ROWS = 4096


@dataclass(frozen=True)
class Objective:
    """Scores come as sums (..., 3): of the loss and the error over the labels, and their weight."""

    adapter: OutputAdapter
    custom: Score | None

    def __call__(self, output: Any, y: Tensor, weight: Tensor | None = None) -> Tensor:
        """The mean loss of a batch, from the model's output as it comes."""
        if self.custom is not None:
            return apply_loss(self.custom, output, y, weight)
        return _mean(self.by_row(main_output(output, self.adapter.task.reading.item), y), weight)

    def of(
        self, model: nn.Module, batch: TensorRows, state: dict[str, Tensor] | None = None
    ) -> Tensor:
        """The model's mean loss on a batch that is on its device."""
        inputs = with_labels(batch, self.adapter.task.reading.labels)
        return self(call(model, inputs, state), batch.y, batch.weight)

    def by_row(self, output: Tensor, y: Tensor) -> Tensor:
        """The task's own loss for each row."""
        return self.adapter.task.losses(self.adapter.predictions(output), self.adapter.targets(y))

    @property
    def by_batch(self) -> bool:
        """Whether scores need `sums_of`: the predictions alone will not do, or are too large."""
        reading = self.adapter.task.reading
        return reading.large or bool(reading.labels) or (self._users and not self.adapter.bare)

    def sums(self, outputs: Tensor, y: Tensor, weight: Tensor | None, counts: list[int]) -> Tensor:
        """(stretches, 3), from the predictions for stretches of rows that are laid end to end."""
        y = y.to(outputs.device)
        if not self._users:
            return self._own_sums(outputs, y, weight, counts)
        weights = [None] * len(counts) if weight is None else weight.split(counts)
        parts = zip(outputs.split(counts), y.split(counts), weights, strict=True)
        return torch.stack([self.sums_from(own, own, y, w) for own, y, w in parts])

    def sums_of(
        self, model: nn.Module, rows: TensorRows, state: dict[str, Tensor] | None = None
    ) -> Tensor:
        """(3,). Each batch's output is scored whole, and then let go."""
        reading = self.adapter.task.reading

        def score(output: Any, part: slice) -> Tensor:
            predictions = main_output(output, reading.item)
            if not predictions.ndim and not reading.needs_labels:  # labels give only the loss
                predictions = predict(model, map_inputs(lambda x: x[part], rows.x), state)
            weight = None if rows.weight is None else rows.weight[part]
            return self.sums_from(output, predictions, rows.y[part], weight)

        inputs = with_labels(rows, reading.labels)
        return torch.stack(outputs_by_batch(model, inputs, state, reading.batch_rows, score)).sum(0)

    def sums_from(
        self, output: Any, predictions: Tensor, y: Tensor, weight: Tensor | None
    ) -> Tensor:
        """(3,), from the model's whole output for one batch."""
        y = y.to(predictions.device)
        (sums,) = self._own_sums(predictions, y, weight, [len(y)])
        if self._users:  # a mean over no labels is NaN
            weight = None if weight is None else (weight / weight.mean()).to(y.device)
            sums[0] = self(output, y, weight) * sums[2] if sums[2] else 0
        return sums

    @property
    def _users(self) -> bool:
        return self.custom is not None and not isinstance(self.custom, LabelledMean)

    def _own_sums(
        self, outputs: Tensor, y: Tensor, weight: Tensor | None, counts: list[int]
    ) -> Tensor:
        task, targets = self.adapter.task, self.adapter.targets(y)
        values = torch.full((len(y), 3), torch.nan, dtype=torch.float64, device=y.device)
        values[:, 2] = 1
        if self.adapter.fits:
            predictions = self.adapter.predictions(outputs)
            if not self._users:
                values[:, 0] = task.losses(predictions, targets)
            values[:, 1] = task.errors(predictions, targets)
            values *= task.label_counts(targets)[:, None]
        if weight is not None:
            values *= weight.to(y.device)[:, None]
        return torch.segment_reduce(values, "sum", lengths=torch.tensor(counts, device=y.device))


@dataclass(frozen=True)
class LabelledMean:
    """The task's own loss where rows differ in their labels: each label counts alike."""

    adapter: OutputAdapter

    def __call__(self, output: Any, y: Tensor) -> Tensor:
        task, targets = self.adapter.task, self.adapter.targets(y)
        weights = task.label_counts(targets)
        predictions = self.adapter.predictions(main_output(output, task.reading.item))
        losses = task.losses(predictions, targets)
        return (losses * weights).sum() / weights.sum().clamp(min=1)


def apply_loss(function: Score, output: Any, y: Tensor, weight: Tensor | None = None) -> Tensor:
    if isinstance(output, Tensor):
        output = main_output(output)
        if y.is_floating_point() or isinstance(function, nn.BCEWithLogitsLoss | nn.BCELoss):
            y = y.to(output.dtype)
            # (rows, 1) against (rows,) would broadcast to (rows, rows) without an error.
            y = y.reshape_as(output) if y.numel() == output.numel() else y
    loss = function(output, y)
    if not isinstance(loss, torch.Tensor):
        raise InputError(f"agent.loss: it must return a tensor, not a {type(loss).__name__}")
    return _mean(loss, weight)


def _mean(losses: Tensor, weight: Tensor | None) -> Tensor:
    if weight is None:
        return losses.mean()
    if losses.shape[:1] != weight.shape:
        raise InputError("agent.loss: rows have weights, so it must return a loss for each row")
    return (losses.movedim(0, -1) * weight.to(losses.dtype)).mean()


def loss_in(output: Any) -> Tensor | None:
    """The loss that a model has returned: its "loss", or a single number."""
    if isinstance(output, Mapping):
        return output["loss"] if isinstance(output.get("loss"), Tensor) else None
    items = output if isinstance(output, tuple | list) else [output]
    return next((x for x in items if isinstance(x, Tensor) and not x.ndim), None)


def returned_loss(output: Any, y: Tensor) -> Tensor:
    if (loss := loss_in(output)) is None:
        raise InputError("model: it returned no loss")
    return loss


def has_own_loss(model: nn.Module) -> bool:
    return issubclass(type(model), SiteModel)  # which, unlike isinstance, is cached


def adapt_to_site(model: nn.Module, rows: Rows) -> None:
    if isinstance(model, SiteModel):
        sample = spread_sample(rows, ADAPTED_ROWS)
        model.adapt(len(rows), sample.y, sample.x)


class _OwnLoss(nn.Module):
    """`functional_call` runs only a module's `forward`."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: TensorRows) -> Loss:
        return cast(SiteModel, self.model).loss(batch)


def own_loss(model: nn.Module, batch: TensorRows, state: dict[str, Tensor] | None = None) -> Tensor:
    """A `SiteModel`'s loss as it is shown, with the gradient of its objective."""
    inner = {f"model.{name}": values for name, values in (state or {}).items()}
    objective, shown = functional_call(_OwnLoss(model), inner, (batch,), tie_weights=False)
    return shown + (objective - objective.detach())
