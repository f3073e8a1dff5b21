"""What a GPU does differently from the CPU: it has a current device, a queue and less precision."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from elmix.core.threads import in_background


def gpu_module(device: torch.device) -> Any:
    """`torch.cuda`, or its like for another maker. None for the CPU and for Apple's one GPU."""
    module = getattr(torch, device.type, None)
    return module if hasattr(module, "device") else None


def as_current(device: torch.device) -> AbstractContextManager[object]:
    return module.device(device) if (module := gpu_module(device)) else nullcontext()


def finish_queued_work(device: torch.device) -> None:
    if module := gpu_module(device):
        module.current_stream(device).synchronize()


@cache
def float64_device(device: torch.device) -> torch.device:
    """Where to work in float64 on values from `device`. Apple's GPUs cannot."""
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


class WideProducts(TorchFunctionMode):
    """Inside, this thread's float32 matrix products are taken in float64, which has no TF32."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func not in (torch.mm, torch.matmul, Tensor.matmul) or args[0].dtype != torch.float32:
            return func(*args, **kwargs)
        product = func(*(factor.double() for factor in args))
        return kwargs["out"].copy_(product) if "out" in kwargs else product.float()


@contextmanager
def full_float32(convolutions: bool = False) -> Iterator[None]:
    """Inside, float32 products are not rounded to TF32 or bfloat16, whatever the user allows.

    torch has an older and a newer set of switches, and refuses to read the older once they differ.
    """
    backends: Any = torch.backends
    with ExitStack() as undo:

        def switch(owner: object, name: str, value: object) -> None:
            if hasattr(owner, name):
                undo.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)

        try:
            allowed = torch.get_float32_matmul_precision()
        except RuntimeError:
            allowed = None
        if allowed != "highest" and in_background():  # the switches are the training's too
            undo.enter_context(WideProducts())
        elif allowed != "highest":
            for owner in (backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None)):
                switch(owner, "fp32_precision", "ieee")
            if allowed is not None:
                undo.callback(torch.set_float32_matmul_precision, allowed)
                torch.set_float32_matmul_precision("highest")
        if convolutions:
            try:
                switch(backends.cudnn, "allow_tf32", False)
            except RuntimeError:
                switch(backends.cudnn.conv, "fp32_precision", "ieee")
        yield
