"""What the ranks tell each other through the store about who takes part, and who is still there.

Rank 0 alone writes the roster. Every other rank keeps writing a note of its own.
"""

import json
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch.distributed as dist

from elmix.distributed.watchdog import GRACE, Sign, Watched

ROSTER = "roster"


class Roster(NamedTuple):
    epoch: int  # each has a process group of its own
    processes: list[str | None]  # by rank: the process that takes part, or None
    stall: float  # rank 0's timeout.stall, which holds for all
    refused: list[str]  # processes that may not return
    broken: bool = False  # rank 0 has given up this epoch's group
    over: bool = False  # the run has finished

    @property
    def present(self) -> list[int]:
        return [rank for rank, process in enumerate(self.processes) if process is not None]

    @classmethod
    def read(cls, store: dist.Store) -> Self:
        return cls(*json.loads(store.get(ROSTER)))


class Note(NamedTuple):
    process: str
    left: int  # the last epoch that it is done with; it is ready for the next
    sign: Sign

    @classmethod
    def parse(cls, text: bytes) -> Self:
        process, left, sign = json.loads(text)
        return cls(process, left, Sign(*sign))


def note_key(rank: int) -> str:
    return f"note/{rank}"


def owner_key(rank: int) -> str:
    """Names the newest process that has claimed the rank."""
    return f"owner/{rank}"


@dataclass
class Seen:
    """What rank 0 knows of another rank."""

    note: Note
    watched: Watched

    def is_ready_after(self, epoch: int, slack: float) -> bool:
        return self.note.left == epoch and self.watched.silent < GRACE / 3 + slack

    def is_gone(self, process: str | None, patience: float) -> bool:
        """Whether that process has fallen silent, or another has taken its place."""
        return self.note.process != process or self.watched.silent > patience
