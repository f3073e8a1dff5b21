"""`agent.metric`: a test score in place of the error. It is found at each site, on its rows."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from elmix.config.components import Spec, build_function
from elmix.errors import InputError
from elmix.families.class_tally import area
from elmix.families.registry import family_with
from elmix.tasks.outputs import OutputAdapter, model_inputs
from elmix.tasks.rows import Rows, TensorRows
from elmix.tasks.task import Task

log = logging.getLogger(__name__)

AUC = "auc"


@dataclass
class Metric:
    name: str
    function: Callable[[Tensor, Tensor], Any] | None  # None is the built-in AUC
    higher_is_better: bool = True
    _warned: bool = field(default=False, init=False)

    @classmethod
    def build(cls, spec: Spec | str) -> "Metric":
        if isinstance(spec, str):
            return cls(AUC, None)
        name = spec["_target_"].replace(":", ".").rpartition(".")[2]
        # Reports take such a name for the task's own error.
        name = f"own {name}" if family_with(name) else name
        return cls(name, build_function("agent.metric", spec))

    def of(self, model: nn.Module, adapter: OutputAdapter, rows: Rows, indices: Tensor) -> float:
        """On all the rows at once. Large outputs get the mean of their batches' scores."""
        task, scores, weights = adapter.task, [], []
        for part in indices.split(task.batch_rows if task.reading.large else len(indices)):
            batch = rows.take(part)
            output = task.outputs_of(model, model_inputs(batch, task)).cpu()
            if not output.isfinite().all():
                return nan
            if (score := self._score(task, output, batch.y)) == score:
                scores.append(score)
                weights.append(task.label_counts(task.targets(batch.y)).sum().item())
        return fmean(scores, weights) if any(weights) else nan

    def rises_with_quality(self, adapter: OutputAdapter, rows: TensorRows) -> bool | None:
        """Found by scoring right predictions of the rows, and wrong ones. None if they tie."""
        if isinstance(stated := getattr(self.function, "higher_is_better", None), bool):
            return stated
        if not adapter.fits:
            return None
        task = adapter.task
        targets, right, wrong = task.family.examples(adapter.targets(rows.y), task.outputs)
        good, bad = (self._score(task, *adapter.as_given(p, targets)) for p in (right, wrong))
        return True if good > bad else False if good < bad else None

    def _score(self, task: Task, output: Tensor, y: Tensor) -> float:
        if self.function is None:
            multi_label = task.reading.form == "binary" and y.ndim == 2
            return auc(task.predictions(output), task.targets(y), by_position=multi_label)
        try:
            value = self.function(output, y)
        except ValueError as error:  # scikit-learn's way to say that these rows have no score
            if not self._warned:
                log.warning("agent.metric gives some rows no score: %s", error)
            self._warned = True
            return nan
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"agent.metric: it must return one number, not {value!r}") from None


def auc(predictions: Tensor, targets: Tensor, by_position: bool = False) -> float:
    """The area under the ROC curve: the mean over classes, each against the rest, or over labels.

    One that the rows always or never have is left out, and the area is NaN if none remains.
    """
    if by_position and targets.ndim > 1:
        areas = [auc(predictions[..., n], targets[..., n]) for n in range(targets.shape[-1])]
    else:
        logits, classes = predictions.movedim(1, -1)[targets >= 0].double(), targets[targets >= 0]
        if logits.shape[1] == 2:  # the difference keeps an order that probabilities round away
            return area(logits[:, 1] - logits[:, 0], classes == 1)
        scores = logits.log_softmax(1)
        areas = [area(scores[:, c], classes == c) for c in classes.unique().tolist()]
    return torch.tensor(areas, dtype=torch.float64).nanmean().item()
