"""The loss that an agent descends."""

from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.func import functional_call

from elmix.errors import InputError
from elmix.tasks.inference import main_output
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import Rows, TensorRows, input_tensors, spread_sample
from elmix.tasks.task import Score

ADAPTED_ROWS = 4096


@dataclass(frozen=True)
class Objective:
    adapter: OutputAdapter
    custom: Score | None

    def __call__(self, output: Any, y: Tensor) -> Tensor:
        """The mean loss of a batch, from the model's output as it comes."""
        if self.custom is None:
            return self.by_row(main_output(output), y).mean()
        if isinstance(output, Tensor):
            output = main_output(output)
            y = y.to(output.dtype) if y.is_floating_point() else y
            # (rows, 1) against (rows,) would broadcast to (rows, rows) without an error.
            if y.is_floating_point() and y.numel() == output.numel():
                y = y.reshape_as(output)
        loss = self.custom(output, y)
        if not isinstance(loss, torch.Tensor):
            raise InputError(f"agent.loss: it must return a tensor, not a {type(loss).__name__}")
        return loss.mean()

    def by_row(self, output: Tensor, y: Tensor) -> Tensor:
        """The task's own loss for each row."""
        return self.adapter.task.losses(self.adapter.predictions(output), self.adapter.targets(y))

    def means(self, predictions: Tensor, y: Tensor, counts: list[int]) -> Tensor:
        """The mean loss of each stretch of rows, from predictions as `OutputAdapter` gives them."""
        targets = self.adapter.targets(y)
        if self.custom is not None and self.adapter.bare:
            score, nan = self.adapter.adapt(self), predictions.new_full((), torch.nan)
            parts = zip(predictions.split(counts), targets.split(counts), strict=True)
            return torch.stack([score(*part) if len(part[0]) else nan for part in parts]).double()
        return self._means(self.adapter.task.losses, predictions, targets, counts)

    def mean_errors(self, predictions: Tensor, y: Tensor, counts: list[int]) -> Tensor:
        """The task's metric for each stretch of rows."""
        return self._means(self.adapter.task.errors, predictions, self.adapter.targets(y), counts)

    def _means(
        self, score: Score, predictions: Tensor, targets: Tensor, counts: list[int]
    ) -> Tensor:
        lengths = torch.tensor(counts, device=predictions.device)
        if not self.adapter.fits:
            return torch.full_like(lengths, torch.nan, dtype=torch.float64)
        return (
            torch.segment_reduce(score(predictions, targets).double(), "sum", lengths=lengths)
            / lengths
        )


def has_own_loss(model: nn.Module) -> bool:
    """Such a model gives its loss when called with `y`, also for many agents' rows at once."""
    return getattr(model, "gives_own_loss", False)


def adapt_to_site(model: nn.Module, rows: Rows) -> None:
    """A model's own loss depends on the size of its site, and on the range of its targets."""
    if has_own_loss(model):
        cast(Any, model).adapt(len(rows), spread_sample(rows, ADAPTED_ROWS).y)


def own_loss(model: nn.Module, batch: TensorRows, state: dict[str, Tensor] | None = None) -> Tensor:
    inputs = tuple(input_tensors(batch.x))
    if state is None:
        return model(*inputs, y=batch.y)
    return functional_call(model, state, inputs, {"y": batch.y}, tie_weights=False)
