"""Between the shapes that a user's model and data have, and those that a `Task` scores."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import torch
from torch import Tensor, nn

from elmix.errors import InputError
from elmix.families.registry import TASKS
from elmix.tasks.inference import (
    BATCH_ROWS,
    call,
    evaluating,
    first_parameter,
    main_output,
    prepare,
    with_labels,
)
from elmix.tasks.rows import Inputs, TensorRows
from elmix.tasks.task import Score, Task

OUTPUTS_AT_ONCE = 2**22  # or one training batch, if that has more


@dataclass(frozen=True)
class OutputAdapter:
    task: Task  # with the outputs that the model really has
    output_shape: tuple[int, ...]  # of one row, as the model gives it
    target_shape: tuple[int, ...]  # of one row, as the data gives it
    target_dtype: torch.dtype
    bare: bool  # the model returns a tensor and nothing else

    @classmethod
    def of(cls, model: nn.Module, rows: TensorRows, task: Task) -> "OutputAdapter":
        """Learn the shapes by running the model on a few rows."""
        rows = rows.take(torch.arange(min(len(rows), 2, task.batch_rows)))
        with evaluating(model) as buffers:
            output = call(model, prepare(model_inputs(rows, task), first_parameter(model)), buffers)
        shape = main_output(output, task.reading.item).shape
        if not shape and task.reading.labels:  # it gives its loss, and no prediction
            shape = torch.Size((len(rows), 0))
        require_rows(shape, len(rows))
        return cls.of_shapes(task, tuple(shape[1:]), rows.y, isinstance(output, Tensor))

    @classmethod
    def of_shapes(
        cls, task: Task, shape: tuple[int, ...], y: Tensor, bare: bool
    ) -> "OutputAdapter":
        outputs = task.predictions(torch.empty(0, *shape)).shape[1]
        return cls(replace(task, outputs=outputs), shape, tuple(y.shape[1:]), y.dtype, bare)

    @cached_property
    def fits(self) -> bool:
        """Whether the task's own scores apply: each output has a target, or each place a class."""
        predictions = self.predictions(torch.empty(0, *self.output_shape))
        targets = self.targets(torch.empty(0, *self.target_shape))
        return self.task.family.fits(predictions, targets) and self.task.outputs > 0

    @property
    def rows_at_once(self) -> int:
        """How many rows' outputs may be held together, to be scored."""
        fitting = OUTPUTS_AT_ONCE // max(prod(self.output_shape), 1)
        return min(max(fitting, self.task.batch_rows), BATCH_ROWS)

    def require_fit(self, classes: int = 0) -> None:
        if not self.fits:
            other = " or ".join(kind for kind in TASKS if kind != self.task.kind)
            raise InputError(
                f"model: a row's output has shape {self.output_shape}, which does not match a"
                f" {self.task.kind} target of shape {self.target_shape}. If this is a {other},"
                " say so with data.task (in Mixer, task=)"
            )
        if self.task.family.categorical and classes > self.task.outputs:
            raise InputError(
                f"model: it scores {self.task.outputs} classes, but the data has {classes}. If"
                f" {classes - 1} stands for no label, say so with outputs.ignore_index (in Mixer,"
                " ignore_index=)"
            )

    def predictions(self, output: Tensor) -> Tensor:
        """(..., *output_shape) -> (..., outputs, *positions)."""
        return self.task.predictions(output, output.ndim - len(self.output_shape))

    def targets(self, y: Tensor) -> Tensor:
        return self.task.targets(y)

    def as_given(self, predictions: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The reverse of `predictions` and `targets`, for a user's function."""
        size = prod(self.output_shape)
        predictions, targets = self.task.family.as_given(predictions, targets, size)
        output = _shaped(predictions, self.output_shape)
        y = _shaped(targets, self.target_shape).to(self.target_dtype)
        return output, y.to(output.dtype) if y.is_floating_point() else y

    def residual(self, custom: Score | None) -> Score:
        """One number a row: from the user's function, or else the task's own."""
        if custom is None:
            return self.task.residuals

        def checked(predictions: Tensor, targets: Tensor) -> Tensor:
            values = torch.as_tensor(custom(*self.as_given(predictions, targets)))
            if values.numel() != len(predictions):
                raise InputError(
                    f"residual: the function must give one number a row, but gave shape"
                    f" {tuple(values.shape)} for {len(predictions)} rows"
                )
            return values.reshape(-1).double()

        return checked


def model_inputs(rows: TensorRows, task: Task) -> Inputs:
    """What the model must be given to predict the rows."""
    return with_labels(rows, task.reading.labels if task.reading.needs_labels else None)


def require_rows(shape: torch.Size, rows: int) -> None:
    if shape[:1] != (rows,):
        raise InputError(
            f"model: for {rows} rows it returned shape {tuple(shape)}, which must start with the"
            " rows"
        )


def _shaped(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Rows of another length than those first seen stay as they are."""
    return values.reshape(len(values), *shape) if prod(values.shape[1:]) == prod(shape) else values
