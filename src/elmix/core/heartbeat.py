"""Signs of life from the main thread, which tell a slow rank from a hung one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Heartbeat:
    beats: int = 0
    waiting: bool = False  # inside a collective, where a delay is another rank's doing

    def beat(self) -> None:
        """Call after each small piece of work: a step, a batch, a block of a file."""
        self.beats += 1

    @contextmanager
    def wait(self) -> Iterator[None]:
        self.beats += 1
        self.waiting = True
        try:
            yield
        finally:
            self.beats += 1
            self.waiting = False


heartbeat = Heartbeat()
