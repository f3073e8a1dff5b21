"""The real torch model as an ONNX graph, between its encoding and its decoding."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from io import BytesIO
from typing import Any, ClassVar

import numpy as np
import onnx
import onnxruntime
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.jit import TracerWarning
from torch.overrides import TorchFunctionMode

from elmix.errors import InputError
from elmix.export.columns import RawColumn
from elmix.export.inputs import Inputs
from elmix.families.survival.hazards import median, risk, survival
from elmix.private.home import Personal
from elmix.tables.features import Target
from elmix.tasks.task import Task

OPSET = 20  # the first with RegexFullMatch
TOLERANCE = 1e-4


def _unflatten(x: Tensor, dim: int, sizes: Sequence[int]) -> Tensor:
    dim %= x.ndim
    return x.reshape(*x.shape[:dim], *sizes, *x.shape[dim + 1 :])


class _Rewritten(TorchFunctionMode):
    """Operations that the exporter lacks or mistranslates, by others that it has."""

    RULES: ClassVar[dict[Any, Callable[..., Tensor]]] = {
        Tensor.any: lambda x, *axes, **options: x.ne(0).any(*axes, **options),
        Tensor.expm1: lambda x: x.exp() - 1,
        Tensor.diff: lambda x, dim=-1: (x - x.roll(1, dim)).narrow(dim, 1, x.shape[dim] - 1),
        Tensor.movedim: lambda x, source, to: x.movedim(source % x.ndim, to % x.ndim),
        Tensor.unflatten: _unflatten,
    }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.RULES.get(func, func)(*args, **kwargs or {})


class Whole(nn.Module):
    """From what `Inputs` takes to the file's outputs, but with a class as its index."""

    def __init__(
        self,
        columns: Sequence[RawColumn],
        model: nn.Module,
        task: Task,
        target: Target,
        times: Mapping[str, float],
    ) -> None:
        super().__init__()
        self.inputs, self.model = Inputs(columns), model
        self._family, self._target, self._times = task.family, target, times
        self._scales, self._centres = torch.from_numpy(np.array([target.scales, target.centres]))

    def forward(self, raw: Tensor) -> dict[str, Tensor]:
        x = F.pad(self.inputs(raw), (0, 0, 1, 0))  # a spare row, since none cannot be reshaped
        with _Rewritten():
            outputs = self.model(x)
        outputs = self._family.predictions(outputs)[1:].double()
        if timeline := self._target.timeline:
            found = {"prediction": risk(outputs), "risk": risk(outputs)}
            found["median"] = median(timeline, outputs)
            chances = survival(timeline, outputs, list(self._times.values()))
            return found | {name: chances[:, n] for n, name in enumerate(self._times)}
        if self._target.classes:
            return {"prediction": outputs.argmax(1), "probabilities": outputs.softmax(1)}
        values = outputs * self._scales + self._centres
        return {"prediction": values if self._target.names[1:] else values[:, 0]}


@torch.no_grad()
def trace(whole: Whole, columns: Sequence[RawColumn]) -> onnx.ModelProto:
    if isinstance(whole.model, Personal):
        whole.model.fix_for_export()
    raw = _made_up(columns, 40)
    try:
        traced = _traced(whole, raw[:3])
        _check(traced, whole(raw), raw)
    except Exception as error:  # a user's model may raise anything
        cause = re.split(r"\n|\. ", str(error).strip())[0]
        raise InputError(
            f"torch cannot export this model to ONNX: {cause}. Its `forward` must return a tensor,"
            " use only operations that ONNX has, and neither branch on a tensor nor call len on it"
        ) from error
    return traced


def _traced(whole: Whole, raw: Tensor) -> onnx.ModelProto:
    file, examples = BytesIO(), whole(raw)
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        # A trace keeps the branch that these rows took. A model's warnings come via `_Rewritten`.
        warnings.filterwarnings("always", "Converting", TracerWarning, __name__)
        torch.onnx.export(
            whole,
            (raw,),
            file,  # type: ignore[arg-type]
            dynamo=False,  # which takes twenty times as long, and minutes for a forecast
            input_names=["raw"],
            output_names=list(examples),
            dynamic_axes={"raw": {0: "rows"}},
            opset_version=OPSET,
        )
    if caught:
        raise ValueError(caught[0].message)
    traced = onnx.load_from_string(file.getvalue())
    for output, example in zip(traced.graph.output, examples.values(), strict=True):
        for axis, size in zip(
            output.type.tensor_type.shape.dim[1:], example.shape[1:], strict=True
        ):
            axis.dim_value = size
    return traced


def _made_up(columns: Sequence[RawColumn], rows: int) -> Tensor:
    random = np.random.default_rng(0)
    values = [
        random.integers(-1, feature.width, rows)
        if feature.kind == "category"
        else random.normal(feature.centre, feature.scale, rows)
        for feature in (each.feature for each in columns)
    ]
    return torch.from_numpy(np.column_stack(values)).double()


def _check(traced: onnx.ModelProto, expected: dict[str, Tensor], raw: Tensor) -> None:
    """The exporter can mistranslate an operation. Rounding may tip one row over a threshold."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    session = onnxruntime.InferenceSession(
        traced.SerializeToString(), options, ["CPUExecutionProvider"]
    )
    for name, found in zip(expected, session.run(None, {"raw": raw.numpy()}), strict=True):
        wanted = expected[name].numpy()
        size = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
        is_close = np.isclose(found, wanted, 0, TOLERANCE * size, equal_nan=True)
        if wanted.dtype.kind == "f" and np.sum(~is_close.reshape(len(raw), -1).all(1)) > 1:
            raise ValueError(f'ONNX Runtime gives another "{name}" than torch does')
