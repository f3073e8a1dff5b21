"""Running a model and its loss on a row or two, to see what they make of outputs and targets.

A loss is known by its slope: which outputs it pushes up, given made-up targets. That also holds for
weighted, smoothed and focal losses, whatever they are called.
"""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only

from elmix.errors import InputError
from elmix.families.base import Axis
from elmix.tasks.inference import (
    Item,
    call,
    evaluating,
    first_parameter,
    prediction_in,
    prepare,
    with_labels,
)
from elmix.tasks.loss import apply_loss, loss_in, returned_loss
from elmix.tasks.outputs import require_rows
from elmix.tasks.rows import TensorRows, input_tensors
from elmix.tasks.task import Reading, Score, Task

LABEL_ARGUMENTS = ("labels", "label", "targets", "target", "y")
DRAWS = 3  # of made-up classes, so that no wrong layout fits by chance
_LAYERS = ("Addmm", "Mm", "Convolution")
_RESHAPING = re.compile(r"View|Reshape|queeze|Transpose|Permute|^TBack|Clone|Copy|Alias|Select")


class Trial:
    def __init__(self, model: nn.Module, rows: TensorRows, loss: Score | None) -> None:
        """`loss` is the user's. Without one, the loss that the model returns is tried, if any."""
        self._model, like = model, first_parameter(model)
        self.rows = TensorRows(prepare(rows.x, like), rows.y.to(like.device))
        # A loss may keep statistics.
        self._loss = deepcopy(loss) if isinstance(loss, nn.Module) else loss
        self.keyword, required = _label_argument(model, self.rows)
        self._plain, failure = None, None
        try:
            self._plain = None if required else self._run(None)
        except Exception as error:  # such as a decoder, whose inputs are made from the labels
            failure = error
        self._labelled = self._with_labels(required)
        if self._labelled is None:
            self.keyword = None
            if failure is not None:
                raise failure
        # Whether the loss cannot be had unless the model is given the targets.
        self.loss_takes_labels = self._labelled is not None and (
            self._loss is None or self._plain is None or not self._works_without_labels()
        )
        self.needs_labels = self._plain is None
        output = self._plain
        if self.loss_takes_labels:
            given = prediction_in(self._labelled)
            # Some models predict only the last position when they are given no labels.
            if output is None or (given.ndim and given.shape != prediction_in(output).shape):
                output, self.needs_labels = self._labelled, True
        is_told = self._loss is not None and not self.loss_takes_labels
        self.item = self._judged_item(output) if is_told else self._head_item(output)
        self.logits = prediction_in(output, self.item)
        if self.logits.ndim or not self.needs_labels:
            require_rows(self.logits.shape, len(rows))
        self.shape = tuple(self.logits.shape[1:]) if self.logits.ndim else (0,)

    @property
    def returns_loss(self) -> bool:
        return self._labelled is not None and loss_in(self._labelled) is not None

    @property
    def last_operation(self) -> str:
        """Autograd's name for what made the outputs, such as "Relu" or "Addmm"."""
        return _operations(self.logits)[-1]

    @property
    def is_transposed(self) -> bool:
        """Since that operation."""
        return bool({"Transpose", "Permute", "T"} & set(_operations(self.logits)))

    @property
    def is_copy(self) -> bool:
        return "Clone" in _operations(self.logits)

    @property
    def copies_inputs(self) -> bool:
        """Whether the labels are the input tokens themselves."""
        y = self.rows.y
        return any(
            x.shape == y.shape and not x.is_floating_point() and ((x == y) | (y < 0)).all()
            for x in input_tensors(self.rows.x)
        )

    def slope(self, y: Tensor, at: float = 0.0) -> Tensor | None:
        """The loss's gradient in outputs that all equal `at`, or None if it has none to give.

        A loss that is found inside the model has its gradient at the model's real outputs.
        """
        if self._loss is None and not self.returns_loss:
            return None
        y = y.to(self.rows.y)
        try:
            with self._harmless():
                if self.loss_takes_labels:
                    output = self._run(y)
                    logits = prediction_in(output, self.item)
                else:
                    logits = torch.full_like(self.logits, at, requires_grad=True)
                    output = tree_map(lambda x: logits if x is self.logits else x, self._plain)
                loss = apply_loss(self._loss or returned_loss, output, y)
                gradient = torch.autograd.grad(loss, logits)[0]
        except Exception:  # made-up values may be refused; a real fault comes again in training
            return None
        return gradient.float().nan_to_num(0).cpu() if logits.ndim else None

    def returns_the_same(self, loss: Score) -> bool:
        """Whether the model's own loss on the real rows is that one."""
        try:
            own = returned_loss(self._run(self.rows.y), self.rows.y)
            return torch.allclose(own.float(), loss(self.logits, self.rows.y).float(), rtol=1e-3)
        except Exception:  # labels that suit neither are named later
            return False

    def ignores(self, label: int) -> bool:
        slope = self.slope(torch.full_like(self.rows.y, label), 0.25)
        return slope is not None and not slope.any()

    def meaning_of_each_output(self) -> str | None:
        """When there is a target for each output: "logit", "probability", "number" or unknown."""
        if self.last_operation == "Sigmoid":
            return "probability"
        zeros, ones = torch.zeros_like(self.rows.y), torch.ones_like(self.rows.y)
        if (up := self.slope(ones, 0.5)) is None:
            return None
        if self.loss_takes_labels:
            if (down := self.slope(zeros)) is None or down.shape != self.logits.shape:
                return None
            # The target at which the loss would be content with these outputs.
            content, outputs = down / (down - up), self.logits.detach().float().cpu()
            slack = max(1e-4, 2 * torch.finfo(self.logits.dtype).eps)
            meanings = {"number": outputs, "logit": outputs.sigmoid()}
            return next((m for m, v in meanings.items() if (content - v).abs().max() < slack), None)
        # Asked first, because such a loss may end a GPU's process on a value outside 0 to 1.
        if (steep := self.slope(ones, 0.01)) is not None and steep.sum() < 10 * up.sum() < 0:
            return "probability"
        beyond, down = self.slope(ones, 1.5), self.slope(zeros, -0.5)
        if beyond is None or down is None:
            return None
        if _all_above_zero(beyond):
            return "number"
        if not down.any():  # a loss of overlap, such as Dice's, has no slope without any ones
            mixed = (torch.arange(ones.numel()) % 2).view(ones.shape)
            if (slope := self.slope(mixed, -0.5)) is not None and slope.numel() == mixed.numel():
                # A softmax has none either, but neither does it push all outputs up together.
                down = slope.flatten()[::2] * (-up.sum() > 1e-3 * slope.abs().sum())
        return "logit" if _all_above_zero(-up) and _all_above_zero(down) else None

    def has_probabilities(self, axis: Axis) -> bool:
        """Whether the outputs come from a softmax along that axis."""
        sums = self.logits.detach().float().sum(1 if axis == "first" else -1)
        return self.last_operation == "Softmax" and bool(((sums - 1).abs() < 0.02).all())

    def one_hot_axis(self, axes: Sequence[Axis]) -> Axis | None:
        """The axis along which the loss takes a softmax, if the targets give each class a share."""
        if self.rows.y.shape != self.logits.shape:
            return None
        for axis in axes:
            dim = 1 if axis == "first" else -1
            firsts = torch.zeros_like(self.rows.y.select(dim, 0), dtype=torch.int64, device="cpu")
            y = F.one_hot(firsts, self.rows.y.shape[dim]).movedim(-1, dim)
            slope = self.slope(y)
            if slope is not None and (slope[y == 1] < 0).all() and (slope[y == 0] > 0).all():
                balanced = slope.sum(dim).abs() < 0.02 * slope.abs().sum(dim)
                if balanced.all():
                    return axis
        return None

    def agreement(self, readings: Sequence[Reading], labels: Tensor) -> list[float] | None:
        """For each reading, the share of the loss's upward push that its true classes get."""
        generator = torch.Generator().manual_seed(0)
        pushes, total = torch.zeros(len(readings)), 0.0
        at = 0.25 if self.last_operation == "Softmax" else 0.0  # 0 has no logarithm
        for _ in range(DRAWS):
            y = labels[torch.randint(len(labels), self.rows.y.shape, generator=generator)]
            if (slope := self.slope(y, at)) is None or slope.shape != self.logits.shape:
                return self._same_values(readings, y)
            push = slope.neg_().clamp_(min=0)
            total += push.sum().item()
            for number, reading in enumerate(readings):
                task = Task("classification", (), 0, reading=reading)
                pushes[number] -= F.nll_loss(
                    task.predictions(push), task.targets(y), reduction="sum"
                )
        return (pushes / total).tolist() if total else None

    def _same_values(self, readings: Sequence[Reading], y: Tensor) -> list[float] | None:
        """For a returned loss that hides its logits: the readings whose cross-entropy equals it."""
        if self._loss is not None or not self.returns_loss:
            return None
        own, logits = returned_loss(self._run(y.to(self.rows.y)), y).item(), self.logits.detach()
        tasks = [Task("classification", (), 0, reading=reading) for reading in readings]
        values = [F.cross_entropy(t.predictions(logits.float().cpu()), t.targets(y)) for t in tasks]
        same = [float(abs(value - own) < 1e-5 * own) for value in values]
        return same if any(same) else None

    def _judged_item(self, output: Any) -> Item:
        """The one of several outputs that the user's loss compares with the targets.

        None if that is the usual one, or if the loss does not tell.
        """
        if self._loss is None or not isinstance(output, Mapping | tuple | list):
            return None
        parts = _items(leaves := tree_map_only(Tensor, _leaf, output))
        try:
            with self._harmless():
                zeros, ones = (
                    torch.autograd.grad(
                        apply_loss(self._loss, leaves, torch.full_like(self.rows.y, label)),
                        list(parts.values()),
                        materialize_grads=True,
                    )
                    for label in (0, 1)
                )
        except Exception:  # as in `slope`
            return None
        judged = [k for k, a, b in zip(parts, zeros, ones, strict=True) if not torch.equal(a, b)]
        with suppress(InputError):  # the usual one is no tensor
            if any(parts[item] is prediction_in(leaves) for item in judged):
                return None
        return next(iter(judged), None)

    def _head_item(self, output: Any) -> Item:
        """Without a loss to ask: the classes that a layer makes of the usual output's features."""
        parts = _items(output)
        if len(parts) < 2 or "logits" in parts or self.rows.y.is_floating_point():
            return None
        usual = prediction_in(output)
        forms = [each for each in (self._plain, self._labelled) if each is not None]
        for item, values in parts.items():
            is_layer = values is not usual and _operations(values)[-1] in _LAYERS
            if is_layer and _depends(values, usual):
                if any(_items(form).keys() != parts.keys() for form in forms):  # labels move it
                    raise InputError(
                        "model: its first output seems to hold features. Return the logits first,"
                        ' or under the key "logits"'
                    )
                return item
        return None

    def _with_labels(self, required: bool) -> Any:
        """The output when the model is given targets, or None if that is of no use."""
        if self.keyword is None:
            return None
        y = self.rows.y
        if self._plain is not None and not y.is_floating_point():
            y = torch.zeros_like(y)  # a label that only the user's loss ignores could end a GPU
        try:
            output = self._run(y)
        except Exception:
            if required:
                raise
            return None
        return output if self._plain is None or loss_in(output) is not None else None

    def _works_without_labels(self) -> bool:
        assert self._loss is not None
        try:
            with self._harmless():
                apply_loss(self._loss, self._plain, self.rows.y)
        except Exception:
            return False
        return not self._only_passes_on()

    def _only_passes_on(self) -> bool:
        """A loss such as `output[0]` gives something even when the model has found no loss."""
        assert self._loss is not None
        try:
            with self._harmless():
                return self._loss(self._labelled, self.rows.y) is loss_in(self._labelled)
        except Exception:
            return False

    def _run(self, y: Tensor | None) -> Any:
        inputs = self.rows.x if y is None else with_labels(TensorRows(self.rows.x, y), self.keyword)
        with self._harmless() as buffers:
            return call(self._model, inputs, buffers)

    @contextmanager
    def _harmless(self) -> Iterator[dict[str, Tensor]]:
        with evaluating(self._model) as buffers, torch.enable_grad():
            yield buffers


def _label_argument(model: nn.Module, rows: TensorRows) -> tuple[str | None, bool]:
    """The keyword by which the model may take its targets, and whether it must."""
    try:
        arguments = inspect.signature(model.forward).parameters
    except (TypeError, ValueError):  # TorchScript
        return None, False
    taken = rows.x if isinstance(rows.x, dict) else list(arguments)[: len(input_tensors(rows.x))]
    for name in LABEL_ARGUMENTS:
        if name in arguments and name not in taken:
            return name, arguments[name].default is inspect.Parameter.empty
    passes_on = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    return "labels" if passes_on and "labels" not in taken else None, False


def _items(output: Any) -> dict[int | str, Tensor]:
    """The tensors in a tuple or a dict that could be the prediction."""
    if not isinstance(output, Mapping | tuple | list):
        return {}
    items = output.items() if isinstance(output, Mapping) else enumerate(output)
    return {key: x for key, x in items if isinstance(x, Tensor) and x.requires_grad and x.ndim}


def _operations(values: Tensor) -> list[str]:
    """From the values back to the first operation that does more than rearrange them."""
    names, node = [], values.grad_fn
    while node is not None and _RESHAPING.search(node.name()):
        names.append(node.name().partition("Backward")[0])
        node = node.next_functions[0][0]
    return [*names, "" if node is None else node.name().partition("Backward")[0]]


def _depends(values: Tensor, source: Tensor) -> bool:
    seen, pending = set(), [values.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return source.grad_fn in seen


def _leaf(values: Tensor) -> Tensor:
    return values.detach().requires_grad_(values.is_floating_point())


def _all_above_zero(values: Tensor) -> bool:
    """But for those that a mask has made zero."""
    return bool((values >= 0).all() and (values > 0).any())
