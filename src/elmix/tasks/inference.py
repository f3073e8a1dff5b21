"""Running a model for its predictions, without changing it."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from elmix.core.heartbeat import heartbeat
from elmix.core.randomness import fixed_stream, stream_state
from elmix.errors import InputError
from elmix.tasks.rows import Inputs, TensorRows, input_tensors, map_inputs

T = TypeVar("T")
Item: TypeAlias = int | str | None  # of a tuple or dict that a model returns

BATCH_ROWS = 512
STACKED_BATCHES = 32  # whole batches, of all agents together, in one vectorised call
_POSITIONAL = "#"  # in a dict of inputs, starts the name of one that is passed by position


def call(model: nn.Module, inputs: Inputs, state: dict[str, Tensor] | None = None) -> Any:
    """The model's output, with `state` standing in for its tensors of the same names."""
    if isinstance(inputs, dict):
        args = tuple(values for name, values in inputs.items() if name.startswith(_POSITIONAL))
        keywords = {n: values for n, values in inputs.items() if not n.startswith(_POSITIONAL)}
    else:
        args, keywords = tuple(input_tensors(inputs)), {}
        kind: Any = type(model)
        # A row's list of numbers is one tensor, unless the model takes them one by one.
        if len(args) == 1 and args[0].ndim == 2 and 1 < args[0].shape[1] == _arity(kind):
            args = args[0].unbind(1)
    return functional_call(model, state, args, keywords) if state else model(*args, **keywords)


@cache
def _arity(kind: Any) -> int:
    """How many inputs a model's `forward` cannot do without."""
    if not inspect.isfunction(forward := inspect.getattr_static(kind, "forward")):
        return 1  # as in TorchScript
    parameters = list(inspect.signature(forward).parameters.values())[1:]
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def with_labels(rows: TensorRows, keyword: str | None) -> Inputs:
    """The rows' inputs, with any folds, and with the targets if a `keyword` takes them."""
    named = {} if rows.fold is None else {"fold": rows.fold}
    named |= {keyword: rows.y} if keyword else {}
    if not named:
        return rows.x
    if isinstance(rows.x, dict):
        return rows.x | named
    return {f"{_POSITIONAL}{n}": x for n, x in enumerate(input_tensors(rows.x))} | named


def placed(rows: TensorRows, like: Tensor) -> TensorRows:
    """Rows on the device of `like`, their floating inputs in its dtype too."""
    return replace(rows.map(lambda values: values.to(like.device)), x=prepare(rows.x, like))


def prepare(inputs: Inputs, like: Tensor) -> Inputs:
    """Inputs on the device of `like`, the floating ones in its dtype too."""
    return map_inputs(
        lambda x: x.to(like.device, like.dtype if x.is_floating_point() else x.dtype), inputs
    )


def first_parameter(model: nn.Module) -> Tensor:
    return next(parameter for parameter in model.parameters() if parameter.is_floating_point())


def materialise(model: nn.Module, inputs: Inputs) -> None:
    """Lazy layers take their size from the first rows they see."""
    if any(nn.parameter.is_lazy(tensor) for tensor in (*model.parameters(), *model.buffers())):
        with torch.no_grad():
            call(model.eval(), prepare(inputs, first_parameter(model)))
        model.train()


def prediction_in(output: Any, item: Item = None) -> Tensor:
    """The output's `item`; or else itself, its "logits", or its first item that is not a loss."""
    if item is not None:
        output = output[item]
    elif isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    elif isinstance(output, Mapping | tuple | list) and output:
        items = list(output.values() if isinstance(output, Mapping) else output)
        loss = output.get("loss") if isinstance(output, Mapping) else None
        others = (x for x in items if x is not None and x is not loss and getattr(x, "ndim", 1) > 0)
        output = next(others, items[0])
    if not isinstance(output, Tensor):
        raise InputError(
            f"model: it must return a tensor, not a {type(output).__name__}; a tuple or a dict may"
            " hold several"
        )
    return output


def main_output(output: Any, item: Item = None) -> Tensor:
    """The prediction, in float32 or wider."""
    output = prediction_in(output, item)
    return output.to(torch.promote_types(output.dtype, torch.float32))


@contextmanager
def evaluating(model: nn.Module) -> Iterator[dict[str, Tensor]]:
    """Eval mode, on a fixed random stream. Yields copies of the buffers for the model to use."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        with torch.no_grad(), fixed_stream(first_parameter(model).device):
            yield {name: buffer.clone() for name, buffer in model.named_buffers()}
    finally:
        for module, mode in modes:
            module.training = mode


def draws_at_random(model: nn.Module, run: Callable[[dict[str, Tensor]], object]) -> bool:
    """Whether it draws from torch's streams in eval mode. `run` calls it with given buffers."""
    device = first_parameter(model).device
    with evaluating(model) as buffers:
        before = stream_state(device)
        run(buffers)
        return not torch.equal(before, stream_state(device))


def outputs_by_batch(
    model: nn.Module,
    inputs: Inputs,
    state: dict[str, Tensor] | None,
    rows: int,
    keep: Callable[[Any, slice], T],
) -> list[T]:
    """What `keep` makes of the model's whole output for each slice of at most `rows` rows."""
    with evaluating(model) as buffers:
        state = _shielded(state or {}, buffers)
        return [keep(call(model, x, state), part) for part, x in _batches(model, inputs, rows)]


def predict(
    model: nn.Module,
    inputs: Inputs,
    state: dict[str, Tensor] | None = None,
    rows: int = BATCH_ROWS,
    item: Item = None,
) -> Tensor:
    """(rows, ...) on the model's device, found `rows` at a time."""
    parts = outputs_by_batch(model, inputs, state, rows, lambda out, _: main_output(out, item))
    return torch.cat(parts)


def predict_stacked(
    model: nn.Module, inputs: Inputs, states: dict[str, Tensor], shared: bool, most: int, item: Item
) -> Tensor:
    """(agents, rows, ...) from states with the agents in front. Raises if vmap cannot.

    Inputs that are not `shared` by all agents have the agents in front too.
    """

    def one_agent(state: dict[str, Tensor], batch: Inputs) -> Tensor:
        return main_output(call(model, batch, _shielded(state, buffers)), item)

    with evaluating(model) as buffers:
        rows = min(input_tensors(inputs)[0].shape[0 if shared else 1], most)
        agents = STACKED_BATCHES * most // rows
        together = vmap(one_agent, (0, None if shared else 0), chunk_size=agents)
        if not shared:
            return together(states, prepare(inputs, first_parameter(model)))
        return torch.cat([together(states, x) for _, x in _batches(model, inputs, most)], dim=1)


def _shielded(state: dict[str, Tensor], buffers: dict[str, Tensor]) -> dict[str, Tensor]:
    """Some modules write to their buffers even in eval mode, so they only get copies."""
    return buffers | {name: t.clone() if name in buffers else t for name, t in state.items()}


def _batches(model: nn.Module, inputs: Inputs, most: int) -> Iterator[tuple[slice, Inputs]]:
    like = first_parameter(model)
    rows = len(input_tensors(inputs)[0])
    for start in range(0, max(rows, 1), most):
        heartbeat.beat()
        part = slice(start, start + most)
        yield part, prepare(map_inputs(lambda x, part=part: x[part], inputs), like)  # type: ignore[misc]
