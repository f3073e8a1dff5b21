"""Making sure that all ranks start from one model."""

from itertools import chain

import torch

from elmix.core.fingerprint import fingerprint
from elmix.core.messages import message
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.exchange.flat import FlatModels


@message
class ModelOutline:
    """The names and shapes of the model's parts, and a hash of each that is not trained."""

    shapes: dict[str, str]  # of the model's tensors, by name
    mixed: list[str]  # the names of those that are mixed
    frozen: dict[str, str]  # a hash of each frozen parameter


def describe(model: torch.nn.Module) -> dict[str, str]:
    """The shape and dtype of each parameter and saved buffer, by name."""
    saved = model.state_dict(keep_vars=True)
    buffers = ((name, buffer) for name, buffer in model.named_buffers() if name in saved)
    return {
        name: f"{tuple(tensor.shape)} {str(tensor.dtype).removeprefix('torch.')}"
        + (" frozen" if isinstance(tensor, torch.nn.Parameter) and not tensor.requires_grad else "")
        for name, tensor in chain(model.named_parameters(), buffers)
    }


def compare_models(flat: FlatModels, group: Group) -> list[str]:
    """Raises unless all ranks mix the same tensors. Returns the frozen parameters that differ."""
    model = flat.template
    order = [slot.name for block in flat.blocks for slot in block.slots]
    mixed = set(order)
    frozen = {
        name: fingerprint(parameter)
        for name, parameter in model.named_parameters()
        if not parameter.requires_grad and group.size > 1
        if name not in mixed and name not in flat.local_names
    }
    shapes = {
        name: shape.removesuffix(" frozen") if name in mixed else shape
        for name, shape in describe(model).items()
        if name not in flat.local_names
    }
    first, *others = group.all_gather(ModelOutline(shapes, order, frozen))
    for rank, outline in enumerate(others, start=1):
        shapes, other = first.shapes, outline.shapes
        for name in shapes | other:
            if shapes.get(name) != other.get(name):
                raise InputError(
                    f'the models differ: "{name}" is {shapes.get(name, "missing")} on rank 0 and'
                    f" {other.get(name, 'missing')} on rank {rank}. A layer that should differ"
                    " belongs in agent.local (in Mixer, local=)"
                )
        for name, other_name in zip(
            [*first.mixed, "no more"], [*outline.mixed, "no more"], strict=True
        ):
            if name != other_name:
                raise InputError(
                    f'the models differ: rank 0 mixes "{name}" where rank {rank} mixes'
                    f' "{other_name}"'
                )
    return [name for name in frozen if any(first.frozen[name] != o.frozen[name] for o in others)]


def start_alike(flat: FlatModels, group: Group, sender: int) -> None:
    """Give every agent the sender's θ0."""
    for block in flat.blocks:
        start = block.values[0] if flat.models else block.values.new_empty(block.values.shape[1])
        group.broadcast_into(start, sender)
        block.values[1:] = start
