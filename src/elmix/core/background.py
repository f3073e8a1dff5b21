"""Work that runs beside the training, on a thread and a GPU stream of its own."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import torch

from elmix.core.accelerator import gpu_module
from elmix.core.threads import BACKGROUND

T = TypeVar("T")


class Background:
    """Python waits for unfinished work before it exits, so no other rank is left in a mix."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, BACKGROUND)
        self._streams: dict[torch.device, Any] = {}

    def start(self, work: Callable[[], T], device: torch.device) -> Future[T]:
        """`work` follows all that is queued on `device`, and ends only when its own queue has."""
        if gpu := gpu_module(device):
            # The allocator keeps a pool for each stream, so a new one each time would waste memory.
            stream = self._streams.get(device) or gpu.Stream(device)
            stream.wait_stream(gpu.current_stream(device))
            self._streams[device] = stream

        def run() -> T:
            if not gpu:
                return work()
            with gpu.device(device), gpu.stream(stream):
                try:
                    return work()
                finally:
                    stream.synchronize()

        return self._thread.submit(run)
