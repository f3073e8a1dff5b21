"""What is being predicted, and how a prediction is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeAlias

import torch
from pydantic import Field
from torch import Tensor, nn

from elmix.families.base import Coding, Family, Kind
from elmix.families.registry import FAMILIES
from elmix.families.survival.timeline import Timeline
from elmix.tasks.inference import BATCH_ROWS, Item, predict
from elmix.tasks.rows import Inputs
from elmix.tasks.site_model import Blueprint

# (predictions, targets) -> one value a row, or their mean
Score: TypeAlias = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Reading(Coding):
    """How a model's outputs and its data's targets are laid out. Model files keep it."""

    has_gaps: bool = False  # some positions are known to have no label
    labels: str | None = None  # the keyword by which the model takes the targets, if it does
    needs_labels: bool = False  # it takes them for its predictions too, and not only for its loss
    large: bool = False  # the outputs are scored where they are computed, and never sent
    reduced: bool = False  # and the principal sees only a digest of them
    batch_rows: int = BATCH_ROWS  # the most that an evaluation runs at once
    item: Item = None  # the prediction among several outputs, unless it is the usual one


@dataclass(frozen=True)
class Task:
    """Model files keep its fields. Whatever depends on its kind is asked of its `family`."""

    kind: Kind
    input_shape: tuple[int, ...]  # of one row
    outputs: int  # targets, classes, or intervals of time
    target_scale: tuple[float, ...] | None = None  # target units per model unit, for each output
    blueprint: Annotated[Blueprint | None, Field(alias="survey")] = None  # files use the alias
    reading: Reading = Reading()
    timeline: Timeline | None = None  # of a time to an event

    def __post_init__(self) -> None:
        if self.kind not in FAMILIES:
            raise ValueError(f'"{self.kind}" is not one of {", ".join(FAMILIES)}')

    @property
    def family(self) -> Family:
        return FAMILIES[self.kind](self.reading, self.target_scale, self.timeline)

    @property
    def metric(self) -> str:
        return self.family.metric

    @property
    def batch_rows(self) -> int:
        return self.reading.batch_rows

    def outputs_of(self, model: nn.Module, inputs: Inputs) -> Tensor:
        """The model's predictions as it gives them, found in batches that fit."""
        return predict(model, inputs, None, self.batch_rows, self.reading.item)

    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        return self.family.predictions(output, leading)

    def targets(self, y: Tensor) -> Tensor:
        return self.family.targets(y)

    def label_counts(self, targets: Tensor) -> Tensor:
        return self.family.label_counts(targets)

    weights = label_counts  # users' principals may call it by this name

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        wide = predictions if predictions.dtype == torch.float64 else predictions.float()
        return self.family.losses(wide, targets)

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return self.family.errors(predictions, targets)

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return self.family.residuals(predictions, targets)
