"""Making sure that all ranks start from one model."""

from itertools import chain

import torch

from elmix.core.fingerprint import fingerprint
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.exchange.flat import FlatModels


def describe(model: torch.nn.Module) -> dict[str, str]:
    """The shape and dtype of each parameter and saved buffer, by name."""
    saved = model.state_dict(keep_vars=True)
    buffers = ((name, buffer) for name, buffer in model.named_buffers() if name in saved)
    return {
        name: f"{tuple(tensor.shape)} {str(tensor.dtype).removeprefix('torch.')}"
        + (" frozen" if isinstance(tensor, torch.nn.Parameter) and not tensor.requires_grad else "")
        for name, tensor in chain(model.named_parameters(), buffers)
    }


def start_alike(flat: FlatModels, group: Group) -> list[str]:
    """Give every agent rank 0's θ0. Returns the frozen parameters that differ between ranks."""
    model = flat.models[0]
    frozen = {
        name: fingerprint(parameter)
        for name, parameter in model.named_parameters()
        if not parameter.requires_grad and group.size > 1
    }
    order = [slot.name for block in flat.blocks for slot in block.slots]
    (shapes, first_order, first_frozen), *others = group.all_gather(
        (describe(model), order, frozen)
    )
    for rank, (other, other_order, _) in enumerate(others, start=1):
        for name in shapes | other:
            if shapes.get(name) != other.get(name):
                raise InputError(
                    f'the models differ: "{name}" is {shapes.get(name, "missing")} on rank 0 and'
                    f" {other.get(name, 'missing')} on rank {rank}"
                )
        for name, other_name in zip(
            [*first_order, "no more"], [*other_order, "no more"], strict=True
        ):
            if name != other_name:
                raise InputError(
                    f'the models differ: rank 0 mixes "{name}" where rank {rank} mixes'
                    f' "{other_name}"'
                )
    for block in flat.blocks:
        group.broadcast_into(block.values[0])
        block.values[1:] = block.values[0]
    return [
        name for name in frozen if any(first_frozen[name] != other[2][name] for other in others)
    ]
