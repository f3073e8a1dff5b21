"""Running a model for its predictions, without changing it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from elmix.core.heartbeat import heartbeat
from elmix.core.randomness import seed_torch
from elmix.errors import InputError
from elmix.tasks.rows import Inputs, input_tensors, map_inputs

BATCH_ROWS = 512
STACKED_ROWS = 16_384  # agents × rows in one vectorised call


def call(model: nn.Module, inputs: Inputs, state: dict[str, Tensor] | None = None) -> Any:
    """The model's output, with `state` standing in for its tensors of the same names."""
    args = (inputs,) if isinstance(inputs, Tensor) else () if isinstance(inputs, dict) else inputs
    keywords = inputs if isinstance(inputs, dict) else {}
    return functional_call(model, state, args, keywords) if state else model(*args, **keywords)


def prepare(inputs: Inputs, like: Tensor) -> Inputs:
    """Inputs on the device of `like`, the floating ones in its dtype too."""
    return map_inputs(
        lambda x: x.to(like.device, like.dtype if x.is_floating_point() else x.dtype), inputs
    )


def first_parameter(model: nn.Module) -> Tensor:
    return next(parameter for parameter in model.parameters() if parameter.is_floating_point())


def main_output(output: Any) -> Tensor:
    """The prediction: the output itself, its "logits", or its first item. At least float32."""
    if isinstance(output, Mapping) and output:
        output = output["logits"] if "logits" in output else next(iter(output.values()))
    elif isinstance(output, tuple | list) and output:
        output = output[0]
    if not isinstance(output, Tensor):
        raise InputError(f"model: it must return a tensor, not a {type(output).__name__}")
    return output.to(torch.promote_types(output.dtype, torch.float32))


@contextmanager
def evaluating(model: nn.Module) -> Iterator[dict[str, Tensor]]:
    """Eval mode, on a fixed random stream. Yields copies of the buffers for the model to use."""
    modes = [(module, module.training) for module in model.modules()]
    device = first_parameter(model).device
    gpus = [device] if device.type == "cuda" else []
    model.eval()
    try:
        with torch.no_grad(), torch.random.fork_rng(gpus):
            seed_torch(0, device)
            yield {name: buffer.clone() for name, buffer in model.named_buffers()}
    finally:
        for module, mode in modes:
            module.training = mode


def predict(model: nn.Module, inputs: Inputs, state: dict[str, Tensor] | None = None) -> Tensor:
    """(rows, ...) on the model's device."""
    with evaluating(model) as buffers:
        state = _shielded(state or {}, buffers)
        outputs = [main_output(call(model, batch, state)) for batch in _batches(model, inputs)]
    return torch.cat(outputs)


def predict_stacked(
    model: nn.Module, inputs: Inputs, states: dict[str, Tensor], shared: bool
) -> Tensor:
    """(agents, rows, ...) from states with the agents in front. Raises if vmap cannot.

    Inputs that are not `shared` by all agents have the agents in front too.
    """

    def one_agent(state: dict[str, Tensor], batch: Inputs) -> Tensor:
        return main_output(call(model, batch, _shielded(state, buffers)))

    with evaluating(model) as buffers:
        rows = min(input_tensors(inputs)[0].shape[0 if shared else 1], BATCH_ROWS)
        together = vmap(one_agent, (0, None if shared else 0), chunk_size=STACKED_ROWS // rows)
        batches = _batches(model, inputs) if shared else [prepare(inputs, first_parameter(model))]
        return torch.cat([together(states, batch) for batch in batches], dim=1)


def _shielded(state: dict[str, Tensor], buffers: dict[str, Tensor]) -> dict[str, Tensor]:
    """Some modules write to their buffers even in eval mode, so they only get copies."""
    return buffers | {name: t.clone() if name in buffers else t for name, t in state.items()}


def _batches(model: nn.Module, inputs: Inputs) -> Iterator[Inputs]:
    like = first_parameter(model)
    rows = len(input_tensors(inputs)[0])
    for start in range(0, max(rows, 1), BATCH_ROWS):
        heartbeat.beat()
        part = slice(start, start + BATCH_ROWS)
        yield prepare(map_inputs(lambda x, part=part: x[part], inputs), like)  # type: ignore[misc]
