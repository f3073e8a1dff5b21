"""Signals that ask a run to stop. They only set a flag, which training reads between rounds."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from types import FrameType

from elmix.core.failures import STOP_SIGNALS


@contextmanager
def handling_stop_signals(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Only the main thread can. Under nohup, a hang-up is not such a signal."""
    numbers = list(STOP_SIGNALS) if threading.current_thread() is threading.main_thread() else []
    if numbers and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        numbers.remove(signal.SIGHUP)
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, usual in before.items():
            signal.signal(number, usual)


class StopRequest:
    """A rank that is given its `launcher`'s process id also stops when that process is gone."""

    def __init__(self, speaks: bool = True, launcher: int | None = None) -> None:
        self._speaks = speaks
        self._launcher = launcher
        self._received = 0

    @property
    def signal_number(self) -> int:
        """0 until a stop is asked for."""
        is_orphan = self._launcher not in (None, os.getppid())
        return self._received or (int(signal.SIGHUP) if is_orphan else 0)

    def listening(self) -> AbstractContextManager[None]:
        return handling_stop_signals(self._receive)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        # SIGTERM often comes twice, from a scheduler and from torchrun. Ctrl-C twice is impatience.
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            if self._speaks:
                with suppress(OSError):
                    os.write(2, b"\nsaving at the end of this round\n")
        self._received = self._received or number
