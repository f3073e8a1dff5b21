"""Ends every rank, with one message, when any of them fails, dies or stops making progress.

A rank that waits in a collective cannot be interrupted, so this runs on threads of its own, and
talks through the store instead of the process group.
"""

import json
import os
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import torch.distributed as dist

from elmix.core.failures import Failure
from elmix.core.heartbeat import heartbeat
from elmix.distributed.placement import Placement

_TICK = 0.2  # seconds between two looks
_GRACE = 3.0  # seconds in which a living rank's watchdog is sure to have ticked
_FAILURE = "failure"
_CLEAR_PROGRESS_BAR = b"\r\x1b[2K\x1b[?25h"  # erases the line, and shows the cursor again


class Limit(NamedTuple):
    key: str
    seconds: float


class _Sign(NamedTuple):
    ticks: int  # of the watchdog: the process is alive
    beats: int  # of the main thread: the process is getting somewhere
    waiting: bool


@dataclass
class _Watched:
    """For how many seconds a rank's sign has stayed the same."""

    sign: _Sign
    silent: float = 0.0
    idle: float = 0.0

    def update(self, sign: _Sign, elapsed: float) -> None:
        self.silent = self.silent + elapsed if sign.ticks == self.sign.ticks else 0.0
        self.idle = self.idle + elapsed if sign.beats == self.sign.beats else 0.0
        self.sign = sign


class _Report(NamedTuple):
    failure: Failure
    absent: tuple[int, ...]  # ranks that may never read it
    stuck: bool  # those ranks have to be killed


def report(
    store: dist.Store, failure: Failure, absent: tuple[int, ...] = (), stuck: bool = False
) -> None:
    """Tell all ranks to end, unless another failure came first. The traceback stays here."""
    store.compare_set(_FAILURE, "", json.dumps([failure.message, failure.code, absent, stuck]))


class Watchdog:
    """Rank 0 watches every rank, and the others watch rank 0. A lone process has no store."""

    def __init__(
        self, limit: Limit, placement: Placement | None = None, store: dist.Store | None = None
    ) -> None:
        self.limit = limit
        self.sites: dict[int, list[str]] = {}
        self._placement = placement
        self._store = store
        self._rank, self._size = (placement.rank, placement.size) if placement else (0, 1)
        self._ticks = 0
        self._signs = {self._rank: self._own_sign()}
        self._heard = 0  # exchanges with the store
        self._store_lost = False
        self._reported: _Report | None = None
        self._to_report: _Report | None = None
        self._told = 0  # ranks that have read the report
        self._suspicious = False  # a collective broke, so look at everyone
        self._watched: dict[int, _Watched] = {}
        self._closed = threading.Event()
        self._ending = threading.Lock()
        # A store whose host is stopped blocks its caller, so another thread does the judging.
        self._threads = [threading.Thread(target=f, daemon=True) for f in (self._talk, self._judge)]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._closed.set()
        for thread in self._threads:
            thread.join(_GRACE)

    def describe(self, rank: int) -> str:
        names = self.sites.get(rank, [])
        shown = ", ".join(f'"{name}"' for name in names[:8])
        more = f" and {len(names) - 8} more" if len(names) > 8 else ""
        return f"rank {rank}" + (f" (site{'s' * (len(names) > 1)} {shown}{more})" if names else "")

    def fail(self, failure: Failure, absent: tuple[int, ...] = (), stuck: bool = False) -> NoReturn:
        """Show the first failure of the run, tell the other ranks, and end this process."""
        self._ending.acquire()  # never released: whoever comes second waits here for the exit
        first = self._reported or _Report(failure, absent, stuck)
        failure, absent, stuck = first
        with suppress(OSError, ValueError):
            if os.isatty(2):
                os.write(2, _CLEAR_PROGRESS_BAR)
            sys.stdout.flush()
        sys.stderr = sys.__stderr__  # a progress bar would draw itself again below the message
        if self._placement is None:
            failure.show()
        else:
            self._placement.show_once(failure)
            self._to_report = first
            # The store may go down with this machine, so give the others time to read it.
            deadline = time.monotonic() + _GRACE
            while self._told < self._size - len(absent) and time.monotonic() < deadline:
                if self._store_lost:
                    break
                time.sleep(_TICK / 4)
            for rank in absent if stuck else ():
                self._placement.kill_neighbour(rank)
        os._exit(failure.code)

    def explain_broken_collective(self, fallback: Failure) -> NoReturn:
        """A connection error is a symptom: wait for the watchdog to name the cause."""
        self._suspicious = True
        with heartbeat.wait():
            time.sleep(2 * _GRACE)
        self.fail(fallback)

    def _own_sign(self) -> _Sign:
        return _Sign(self._ticks, heartbeat.beats, heartbeat.waiting)

    def _talk(self) -> None:
        acknowledged = False
        while not self._closed.is_set():
            self._ticks += 1
            signs = {self._rank: self._own_sign()}
            if (store := self._store) is not None:
                try:
                    signs |= self._swap_signs(store, signs[self._rank])
                    self._swap_failures(store)
                    if self._reported is not None:
                        self._told = store.add("told", int(not acknowledged))
                        acknowledged = True
                except RuntimeError:
                    self._store_lost = True
                    return
            self._signs = signs
            self._heard += 1
            self._closed.wait(_TICK if self._to_report is None else _TICK / 4)

    def _swap_signs(self, store: dist.Store, own: _Sign) -> dict[int, _Sign]:
        store.set(f"sign/{self._rank}", json.dumps(own))
        ranks = range(self._size) if self._rank == 0 or self._suspicious else [0]
        keys = [f"sign/{rank}" for rank in ranks]
        if not store.check(keys):  # reading would wait for a rank that has yet to write
            for key in keys:
                store.compare_set(key, "", json.dumps(own))
        texts = store.multi_get(keys)
        return {rank: _Sign(*json.loads(text)) for rank, text in zip(ranks, texts, strict=True)}

    def _swap_failures(self, store: dist.Store) -> None:
        if self._reported is not None:
            return
        if self._to_report is not None:
            report(store, *self._to_report)
        if store.check([_FAILURE]):
            message, code, absent, stuck = json.loads(store.get(_FAILURE))
            self._reported = _Report(Failure(message, code), tuple(map(int, absent)), stuck)

    def _judge(self) -> None:
        before, heard, unheard = time.monotonic(), 0, 0.0
        while not self._closed.wait(_TICK):
            now = time.monotonic()
            # Time in which this process did not run, as after Ctrl-Z, counts against nobody.
            elapsed, before = min(now - before, 3 * _TICK), now
            if self._reported is not None:
                self.fail(*self._reported)
            unheard += elapsed
            if self._heard != heard:
                for rank, sign in self._signs.items():
                    self._watched.setdefault(rank, _Watched(sign)).update(sign, unheard)
                heard, unheard = self._heard, 0.0
                self._look_for_stuck_ranks()
            elif unheard > (_TICK * 5 if self._store_lost else max(self.limit.seconds, _GRACE)):
                self._blame_store()

    def _look_for_stuck_ranks(self) -> None:
        limit, advice = self.limit.seconds, self._for_too_long()
        watched = sorted(self._watched.items())
        silent = [rank for rank, each in watched if each.silent > _GRACE / 2]
        if self._suspicious and silent:
            self._blame(silent, "died without a word, as when it is killed or out of memory")
        if stopped := [rank for rank, each in watched if each.silent > limit]:
            self._blame(stopped, f"has given no sign of life {advice}", stuck=True)
        idle = [rank for rank, each in watched if each.idle > limit]
        if hung := [rank for rank in idle if not self._watched[rank].sign.waiting]:
            self._blame(hung, f"has made no progress {advice}", stuck=True)
        if self._rank == 0 and len(idle) == self._size and not silent:
            self.fail(Failure(f"every rank has waited for the network {advice}"))

    def _for_too_long(self) -> str:
        return f"for {self.limit.seconds:g} s; if it is only slow, raise {self.limit.key}"

    def _blame_store(self) -> NoReturn:
        how = "is gone" if self._store_lost else f"has not answered {self._for_too_long()}"
        self._blame([0], f"or the launcher on its machine {how}", stuck=not self._store_lost)

    def _blame(self, ranks: list[int], what: str, stuck: bool = False) -> NoReturn:
        who = " and ".join(map(self.describe, ranks))
        self.fail(Failure(f"{who} {what}"), tuple(ranks), stuck)
