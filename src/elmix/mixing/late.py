"""`overlap`: a copy of the model is mixed while the model trains on, so its aggregate is late."""

from collections.abc import Iterable
from copy import copy, deepcopy

import torch
from torch import Tensor, nn

from elmix.errors import InputError

# The share of the correction that a model takes while it trains on. Where the local steps forget
# their start, they have already undone what the mix corrects, and all of it would swing the agents
# to and fro for ever.
DAMPING = 0.75


def copy_to_mix(model: nn.Module, frozen: Iterable[Tensor]) -> nn.Module:
    """The `frozen` parameters keep their memory, but stay frozen here whatever becomes of them."""
    try:
        return deepcopy(model, {id(parameter): copy(parameter) for parameter in frozen})
    except Exception as error:
        raise InputError(
            f"overlap: it mixes a copy of the model, and copy.deepcopy fails ({error}). Make the"
            " model one that can be copied, or leave out overlap"
        ) from error


def correct(values: Tensor, sent: Tensor, aggregate: Tensor, share: float, trained: bool) -> None:
    """θ += share · (θ̄ − θ as it was sent), which keeps the steps that were taken since."""
    wide = torch.promote_types(values.dtype, torch.float32)
    moved = torch.add(values, aggregate.to(wide) - sent, alpha=share).to(values.dtype)
    if not trained:  # a running variance that has shrunk since must not turn negative
        moved = moved.clamp(values.minimum(aggregate), values.maximum(aggregate))
    values.copy_(moved)
