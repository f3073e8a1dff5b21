"""Working under `torch.set_default_device`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn


@contextmanager
def cpu_by_default(model: nn.Module | None = None) -> Iterator[None]:
    """elmix's own tensors and generators are on the CPU. The model still has the user's default."""
    default = torch.empty(0).device
    if default.type == "cpu":
        yield
        return
    inside = ExitStack()

    def enter(*_: object) -> None:
        inside.enter_context(default)

    with torch.device("cpu"), ExitStack() as hooks:
        if model is not None:
            hooks.enter_context(model.register_forward_pre_hook(enter, prepend=True))
            leave = model.register_forward_hook(lambda *_: inside.close(), always_call=True)
            hooks.enter_context(leave)
        yield
