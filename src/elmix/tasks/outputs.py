"""Between the shapes that a user's model and data have, and those that a `Task` scores."""

from dataclasses import dataclass, replace
from math import prod

import torch
from torch import Tensor, nn

from elmix.errors import InputError
from elmix.tasks.inference import call, evaluating, first_parameter, main_output, prepare
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Score, Task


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
        rows = rows.take(torch.arange(min(len(rows), 2)))
        with evaluating(model) as buffers:
            output = call(model, prepare(rows.x, first_parameter(model)), buffers)
        shape = main_output(output).shape
        if shape[:1] != (len(rows),):
            raise InputError(
                f"model: for {len(rows)} rows it returned shape {tuple(shape)}, which must start"
                " with the rows"
            )
        size = prod(shape[1:])
        outputs = size if task.kind == "regression" else 2 if size == 1 else shape[1]
        return cls(
            replace(task, outputs=outputs),
            tuple(shape[1:]),
            tuple(rows.y.shape[1:]),
            rows.y.dtype,
            isinstance(output, Tensor),
        )

    @property
    def fits(self) -> bool:
        """Whether the task's own scores apply: each output has a target, or each row a class."""
        if self.task.kind == "regression":
            return prod(self.output_shape) == prod(self.target_shape)
        return prod(self.output_shape[1:]) == prod(self.target_shape)

    def require_fit(self, classes: int = 0) -> None:
        if not self.fits:
            raise InputError(
                f"model: a row's output has shape {self.output_shape}, which does not match a"
                f" {self.task.kind} target of shape {self.target_shape}"
            )
        if self.task.kind == "classification" and classes > self.task.outputs:
            raise InputError(
                f"model: it scores {self.task.outputs} classes, but the data has {classes}"
            )

    @property
    def _one_logit(self) -> bool:
        return self.task.kind == "classification" and prod(self.output_shape) == 1

    def predictions(self, output: Tensor) -> Tensor:
        """(..., *output_shape) -> (..., outputs). A single logit becomes two."""
        if self.task.kind == "classification" and not self._one_logit:
            return output
        leading = output.shape[: output.ndim - len(self.output_shape)]
        flat = output.reshape(*leading, prod(self.output_shape))
        return nn.functional.pad(flat, (1, 0)) if self._one_logit else flat

    def targets(self, y: Tensor) -> Tensor:
        if self.task.kind == "regression":
            y = y.to(torch.promote_types(y.dtype, torch.float32))
            return y.reshape(len(y), prod(self.target_shape))
        return y.long().reshape(len(y)) if prod(self.target_shape) == 1 else y.long()

    def adapt(self, score: Score) -> Score:
        """Let a user's function see the shapes that their own model and data have."""

        def adapted(predictions: Tensor, targets: Tensor) -> Tensor:
            output = predictions[:, 1:] if self._one_logit else predictions
            y = targets.reshape(len(targets), *self.target_shape).to(self.target_dtype)
            output = output.reshape(len(output), *self.output_shape)
            return score(output, y.to(output.dtype) if y.is_floating_point() else y)

        return adapted

    def residual(self, custom: Score | None) -> Score:
        """One number a row: from the user's function, or else the task's own."""
        if custom is None:
            return self.task.residuals

        def checked(predictions: Tensor, targets: Tensor) -> Tensor:
            values = torch.as_tensor(self.adapt(custom)(predictions, targets))
            if values.numel() != len(predictions):
                raise InputError(
                    f"residual: the function must give one number a row, but gave shape"
                    f" {tuple(values.shape)} for {len(predictions)} rows"
                )
            return values.reshape(-1).double()

        return checked
