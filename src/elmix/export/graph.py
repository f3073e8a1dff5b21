"""What torch has no operations for: a named input for each column, text, and labels."""

import json
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

import elmix
from elmix.export.columns import RawColumn, any_of

_IR_VERSION = 9  # the oldest with this opset, so that older runtimes open the file
_INNER = " "  # starts the inner names, as no column's name does


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        self._names = (f"{_INNER * 2}{n}" for n in count())

    def add(self, op: str, *inputs: str | np.ndarray, to_name: str = "", **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        self.nodes.append(helper.make_node(op, names, [to_name or next(self._names)], **attributes))
        return self.nodes[-1].output[0]

    def _constant(self, values: np.ndarray) -> str:
        self.constants.append(numpy_helper.from_array(values, next(self._names)))
        return self.constants[-1].name


def around(
    traced: onnx.ModelProto,
    columns: Sequence[RawColumn],
    labels: Sequence[Any],
    about: dict[str, Any],
) -> onnx.ModelProto:
    """The whole file, with `about` as its metadata."""
    outputs = [each.name for each in traced.graph.output]
    inner, graph = onnx.compose.add_prefix_graph(traced.graph, _INNER), _Graph()
    inputs = _read(graph, columns, outputs, inner.input[0].name)
    graph.nodes += inner.node
    results = []
    for name, value in zip(outputs, inner.output, strict=True):
        kind, (_, *sizes) = value.type.tensor_type.elem_type, value.type.tensor_type.shape.dim
        if labels and name == "prediction":
            values = np.array(labels, object if isinstance(labels[0], str) else None)
            kind = helper.np_dtype_to_tensor_dtype(values.dtype)
            graph.add("Gather", values, value.name, to_name=name)
        else:
            graph.add("Identity", value.name, to_name=name)
        shape = ["rows", *(size.dim_value for size in sizes)]
        results.append(helper.make_tensor_value_info(name, kind, shape))
    model = helper.make_model(
        helper.make_graph(
            graph.nodes, "elmix", inputs, results, [*graph.constants, *inner.initializer]
        ),
        opset_imports=traced.opset_import,
        ir_version=_IR_VERSION,
        producer_name="elmix",
        producer_version=elmix.__version__,
    )
    helper.set_model_props(model, {key: json.dumps(value) for key, value in about.items()})
    return model


def _read(
    graph: _Graph, columns: Sequence[RawColumn], outputs: list[str], joined: str
) -> list[onnx.ValueInfoProto]:
    """Adds the nodes that make `joined`, which is (rows, columns). Returns their inputs."""
    inputs: dict[tuple[str, str], onnx.ValueInfoProto] = {}
    taken, parts = {*outputs, *(each.name for each in columns)}, {}
    for n, column in enumerate(columns):
        if (name := column.name) is None:
            continue
        key = name, kind = name, column.feature.kind
        if key not in inputs:
            if name in outputs or any(name == other for other, _ in inputs):
                while name in taken:
                    name = f"input_{name}"
                taken.add(name)
            form = TensorProto.STRING if kind == "category" else TensorProto.DOUBLE
            inputs[key] = helper.make_tensor_value_info(name, form, ["rows"], kind)
        name = inputs[key].name
        parts[n] = _index(graph, name, column) if kind == "category" else name
    gaps = graph.add("Add", next(iter(parts.values())), np.array(np.nan))
    stacked = [
        graph.add("Unsqueeze", parts.get(n, gaps), np.array([1])) for n in range(len(columns))
    ]
    graph.add("Concat", *stacked, axis=1, to_name=joined)
    return list(inputs.values())


def _index(graph: _Graph, name: str, column: RawColumn) -> str:
    """Each match finds one bit of the category's number, so there are few to try."""
    numbered, bits = list(enumerate(column.patterns.values(), 1)), []
    width = max(1, len(numbered).bit_length())
    for bit in (1 << n for n in range(width)):
        for pattern in any_of([each for number, each in numbered if number & bit]):
            is_set = graph.add("RegexFullMatch", name, pattern=pattern)
            bits.append(graph.add("Where", is_set, np.array(float(bit)), np.array(0.0)))
    indices = np.full(1 << width, column.unseen, np.float64)
    indices[1 : len(numbered) + 1] = list(column.patterns)
    number = graph.add("Cast", graph.add("Sum", *bits), to=TensorProto.INT64)
    return graph.add("Gather", indices, number)
