"""`sent.jsonl`: a line for all that this rank sends, written before it leaves.

A run is recorded if it has several ranks and `privacy.totals_only`. Any other sends whole models
in every round, which no record could give in full.
"""

import json
import os
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

from elmix.core.serialization import Tree
from elmix.distributed.contents import LEFT_OUT, as_json, describe, describe_sum
from elmix.errors import InputError
from elmix.runs.folder import SENT_AT_START

# The longest array that is given in full. Plain sums and rank 0's copies of the common model go
# out so often that they would fill the disk, and have the lower limit.
_MOST, _MOST_OFTEN = 1_000_000, 10_000
_HEARTBEATS_EVERY = 10.0  # seconds between two lines that count them
_THROUGH_THE_STORE = {
    "greeting": "The time of the start, a random token, the link's delay, and the machine's numbers"
    " of processes and GPUs. The network library then tells the others its address and ports.",
    "error": "The one-line message with which this process ended the run.",
    "heartbeats": "Counters that show that this process is alive, the link's delay, and which"
    " processes take part.",
}


@dataclass(frozen=True)
class Outgoing:
    content: Tree
    size: int  # in bytes, however many it goes to
    to: Sequence[int]  # the ranks that can come to see it
    share_of: str | None = None  # the name of the sum
    masked: bool = False


class SentLog:
    """Lines wait in memory until `begin` names the run's folder. Any thread may add one."""

    def __init__(
        self, rank: int = 0, size: int = 1, is_on: bool = False, run_dir: str | None = None
    ) -> None:
        """`run_dir` takes the lines if the process ends before any job begins."""
        self._run_dir = run_dir
        self._rank, self._size, self._is_on = rank, size, is_on and size > 1
        self._waiting: list[bytes] = []
        self._file: BinaryIO | None = None
        self._lock = threading.RLock()
        self._beats = self._beat_bytes = 0
        self._counted = time.monotonic()

    def begin(self, run_dir: Path, totals_only: bool) -> None:
        """The folder may yet prove to be another run's, so this start gets a file of its own."""
        with self._lock:
            self.close()
            self._is_on = totals_only and self._size > 1
            waiting, self._waiting = self._waiting, []
            if self._is_on:
                start = f"{datetime.now():%Y%m%d-%H%M%S}-rank-{self._rank}-{os.getpid()}"
                self._open(run_dir / SENT_AT_START.replace("*", start))
                self._write(b"".join(waiting))

    def settle(self, path: Path) -> None:
        """The folder is this run's: move the start's lines to the end of `path`, and go on."""
        with self._lock:
            if (early := self._file) is not None:
                with early:
                    early.seek(0)
                    self._open(path)
                    self._write(early.read())
                Path(early.name).unlink()

    def keep(self) -> None:
        """Before a failure ends the process: leave nothing in memory."""
        with self._lock, suppress(InputError):
            if self._is_on and self._waiting and self._run_dir is not None:
                self.begin(Path(self._run_dir), totals_only=True)
            self.flush()

    def close(self) -> None:
        with self._lock:
            self.flush()
            if self._file is not None:
                self._file.close()
            self._file, self._is_on = None, False

    def add(self, message: Outgoing) -> None:
        """Raises if the line cannot be written, so that the message does not leave."""
        if not self._is_on:
            return
        content, name = message.content, message.share_of
        what, about = describe(content) if name is None else describe_sum(name)
        fields: dict[str, Any] = {}
        if not message.masked:
            is_frequent = name is not None or self._rank == 0
            fields["value"], left_out = as_json(content, _MOST_OFTEN if is_frequent else _MOST)
            fields |= {LEFT_OUT: left_out} if left_out else {}
        self._sent(what, about, message.to, message.size, message.masked, **fields)

    def stored(self, what: str, text: str) -> None:
        """JSON that goes to the store on rank 0's machine, where any rank can read it."""
        # A sweep's greeting comes before it is known whether its first job is recorded.
        if self._is_on or what == "greeting":
            self._to_store(what, len(text.encode()), value=json.loads(text))

    def heartbeat(self, text: str) -> None:
        if self._is_on:
            with self._lock:
                self._beats, self._beat_bytes = self._beats + 1, self._beat_bytes + len(text)
                if time.monotonic() - self._counted > _HEARTBEATS_EVERY:
                    self.flush()

    def flush(self) -> None:
        """Write the line for the heartbeats since the last one."""
        with self._lock:
            if self._beats and self._is_on:
                self._to_store("heartbeats", self._beat_bytes, count=self._beats)
            self._beats, self._beat_bytes, self._counted = 0, 0, time.monotonic()

    def note(self, name: str, value: Any) -> None:
        """Something that is not sent, but that a reader of the record needs."""
        if self._is_on:
            self._line(note=name, value=value)

    def _to_store(self, what: str, size: int, **fields: Any) -> None:
        others = [rank for rank in range(self._size) if rank != self._rank]
        with suppress(InputError):  # the others must hear of a full disk too
            self._sent(what, _THROUGH_THE_STORE[what], others, size, False, **fields)

    def _sent(
        self, what: str, about: str, to: Sequence[int], size: int, masked: bool, **fields: Any
    ) -> None:
        self._line(what=what, about=about, to=list(to), bytes=size, masked=masked, **fields)

    def _line(self, **fields: Any) -> None:
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        text = json.dumps({"time": now, "rank": self._rank, **fields}, ensure_ascii=False)
        with self._lock:
            self._write(text.encode(errors="backslashreplace") + b"\n")

    def _open(self, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = file = path.open("a+b", buffering=0)  # unbuffered, so a kill loses nothing
            if end := file.seek(0, os.SEEK_END):
                file.seek(end - 1)
                if file.read(1) != b"\n":  # a crash cut the last line short
                    file.write(b"\n")
        except OSError as error:
            raise _cannot_write(path, error) from None

    def _write(self, data: bytes) -> None:
        if self._file is None:
            self._waiting.append(data)
            return
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise _cannot_write(Path(self._file.name), error) from None


def _cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"run_dir: cannot write in {path.parent}: {error.strerror or error}. Nothing is sent"
        " without a record there"
    )
