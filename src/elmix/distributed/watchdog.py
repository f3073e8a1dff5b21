"""Ends every rank, with one message, when any of them fails, dies or stops making progress.

A rank that waits in a collective cannot be interrupted, so this runs on threads of its own, and
talks through the store instead of the process group. With `min_sites`, only rank 0's failure ends
every rank, and `membership` watches the others.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import torch.distributed as dist

from elmix.core.failures import STOPPED, Failure
from elmix.core.heartbeat import heartbeat
from elmix.distributed.delay import Delay
from elmix.distributed.placement import Placement
from elmix.distributed.sent import SentLog

TICK = 0.2  # seconds between two looks
GRACE = 3.0  # seconds in which a living rank's watchdog is sure to have ticked, on a fast link
FAILURE = "failure"
_CLEAR_PROGRESS_BAR = b"\r\x1b[2K\x1b[?25h"  # erases the line, and shows the cursor again


class Limit(NamedTuple):
    key: str
    seconds: float


class Sign(NamedTuple):
    ticks: int  # of the watchdog: the process is alive
    beats: int  # of the main thread: the process is getting somewhere
    waiting: bool
    delay: float = 0.0  # of its link; rank 0 gives that of the slowest

    @classmethod
    def now(cls, ticks: int) -> "Sign":
        return cls(ticks, heartbeat.beats, heartbeat.waiting)


@dataclass
class Watched:
    """For how many seconds a rank's sign has stayed the same."""

    sign: Sign
    silent: float = 0.0
    idle: float = 0.0

    def update(self, sign: Sign, elapsed: float) -> None:
        self.silent = self.silent + elapsed if sign.ticks == self.sign.ticks else 0.0
        self.idle = self.idle + elapsed if sign.beats == self.sign.beats else 0.0
        self.sign = sign


class _Report(NamedTuple):
    failure: Failure
    absent: tuple[int, ...]  # ranks that may never read it
    stuck: bool  # those ranks have to be killed


def sign_key(rank: int) -> str:
    return f"sign/{rank}"


def report(
    store: dist.Store,
    sent: SentLog,
    failure: Failure,
    absent: tuple[int, ...] = (),
    stuck: bool = False,
) -> None:
    """Tell all ranks to end, unless another failure came first. The traceback stays here."""
    sent.stored("error", text := json.dumps([failure.message, failure.code, absent, stuck]))
    store.compare_set(FAILURE, "", text)


class Watchdog:
    """Rank 0 watches every rank, and the others watch rank 0. A lone process has no store."""

    def __init__(
        self,
        limit: Limit,
        placement: Placement | None = None,
        store: dist.Store | None = None,
        returning: bool = False,
        sent: SentLog | None = None,
        delay: Delay | None = None,
    ) -> None:
        self.limit, self.delay = limit, delay or Delay()
        self.ends_alone = returning  # a failure here leaves the other ranks running
        self._alone = returning  # watches only itself and rank 0
        self._patience: Limit | None = None  # with a store that does not answer
        self._on_silence: Callable[[], None] | None = None
        self.sites: dict[int, list[str]] = {}
        self._placement = placement
        self._store, self._sent = store, sent or SentLog()
        self._rank, self._size = (placement.rank, placement.size) if placement else (0, 1)
        self._ticks = 0
        self._moved = heartbeat.beats, 0  # the latest count of beats, and the tick that saw it
        self._signs = {self._rank: self._own_sign()}
        self._written = 0  # the first ranks, whose signs are known to be in the store
        self._heard = 0  # exchanges with the store
        self._store_lost = False
        self._reported: _Report | None = None
        self._to_report: _Report | None = None
        self._told = 0  # ranks that have read the report
        self._suspicious = False  # a collective broke, so look at everyone
        self.own = Watched(self._own_sign())
        self._watched = {self._rank: self.own}
        self._closed = threading.Event()
        self._ending = threading.Lock()
        # A store whose host is stopped blocks its caller, so another thread does the judging.
        self._threads = [threading.Thread(target=f, daemon=True) for f in (self._talk, self._judge)]
        for thread in self._threads:
            thread.start()

    @property
    def grace(self) -> float:
        return GRACE + self.delay.slack

    @property
    def limit_for_all(self) -> float:
        """How long all ranks may wait. gloo's rings and connections go from one to the next."""
        return self.limit.seconds + self._size * self.delay.slack

    def close(self) -> None:
        self._closed.set()
        for thread in self._threads:
            thread.join(self.grace)

    def wait_if_ending(self) -> None:
        """Telling the other ranks of a failure takes a moment, in which nothing should go on."""
        with self._ending:
            pass

    def stand_alone(
        self, patience: Limit | None = None, on_silence: Callable[[], None] | None = None
    ) -> None:
        """Let the run outlive any rank but rank 0.

        A silent store may mean that this rank is cut off. It then calls `on_silence`, and waits.
        """
        self._alone, self.ends_alone = True, self._rank > 0
        self._patience, self._on_silence = patience, on_silence

    @contextmanager
    def suspecting(self) -> Iterator[None]:
        """After a collective has broken, a rank that is silent for a moment counts as dead."""
        self._suspicious = True
        try:
            yield
        finally:
            self._suspicious = False

    def describe(self, rank: int) -> str:
        names = self.sites.get(rank, [])
        shown = ", ".join(f'"{name}"' for name in names[:8])
        more = f" and {len(names) - 8} more" if len(names) > 8 else ""
        return f"rank {rank}" + (f" (site{'s' * (len(names) > 1)} {shown}{more})" if names else "")

    def fail(self, failure: Failure, absent: tuple[int, ...] = (), stuck: bool = False) -> NoReturn:
        """Show the first failure of the run, tell the other ranks, and end this process."""
        self._ending.acquire()  # never released: whoever comes second waits here for the exit
        first = self._reported or _Report(failure, absent, stuck)
        is_own = self.ends_alone and self._reported is None
        if not (failure.code in STOPPED and first.failure.code in STOPPED):
            failure = first.failure  # else each machine has its own command for resuming
        _, absent, stuck = first
        with suppress(OSError, ValueError):
            if os.isatty(2):
                os.write(2, _CLEAR_PROGRESS_BAR)
            sys.stdout.flush()
        sys.stderr = sys.__stderr__  # a progress bar would draw itself again below the message
        if self._placement is None or (is_own and 0 not in absent):
            failure.show()
        else:
            self._placement.show_once(failure)
            if not is_own:
                self._tell_all(first)
            for rank in absent if stuck else ():
                self._placement.kill_neighbour(rank)
        self._sent.keep()
        os._exit(failure.code)

    def _tell_all(self, failure: _Report) -> None:
        self._to_report = failure
        # The store may go down with this machine, so give the others time to read it.
        deadline = time.monotonic() + self.grace
        while self._told < self._size - len(failure.absent) and time.monotonic() < deadline:
            if self._store_lost:
                break
            time.sleep(TICK / 4)

    def explain_broken_collective(self, fallback: Failure) -> NoReturn:
        """A connection error is a symptom: wait for the watchdog to name the cause."""
        with self.suspecting(), heartbeat.wait():
            time.sleep(2 * self.grace)
        self.fail(fallback)

    def _own_sign(self) -> Sign:
        """It says when the main thread last moved. The count of beats would tell of the rows."""
        sign = Sign.now(self._ticks)
        if sign.beats != self._moved[0]:
            self._moved = sign.beats, sign.ticks
        delay = self.delay.own if self._rank else self.delay.longest
        return sign._replace(beats=self._moved[1], delay=delay)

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
            self._closed.wait(TICK if self._to_report is None else TICK / 4)

    def _swap_signs(self, store: dist.Store, own: Sign) -> dict[int, Sign]:
        self._sent.heartbeat(text := json.dumps(own))
        store.set(sign_key(self._rank), text)
        sees_all = self._rank == 0 or (self._suspicious and not self._alone)
        keys = [sign_key(rank) for rank in range(self._size if sees_all else 1)]
        if len(keys) > self._written and not store.check(keys):
            for key in keys:  # reading would wait for a rank that has yet to write
                store.compare_set(key, "", text)
        self._written = max(self._written, len(keys))
        signs = dict(enumerate(Sign(*json.loads(each)) for each in store.multi_get(keys)))
        others = (sign.delay for rank, sign in signs.items() if rank != self._rank)
        self.delay.others = max(others, default=0.0)
        return signs

    def _swap_failures(self, store: dist.Store) -> None:
        if self._reported is not None:
            return
        if self._to_report is not None:
            report(store, self._sent, *self._to_report)
        with self.delay.measuring():
            has_failed = store.check([FAILURE])
        if has_failed:
            message, code, absent, stuck = json.loads(store.get(FAILURE))
            self._reported = _Report(Failure(message, code), tuple(map(int, absent)), stuck)

    def _judge(self) -> None:
        before, heard, unheard, is_silent = time.monotonic(), 0, 0.0, False
        while not self._closed.wait(TICK):
            now = time.monotonic()
            # Time in which this process did not run, as after Ctrl-Z, counts against nobody.
            elapsed, before = min(now - before, 3 * TICK), now
            if self._reported is not None:
                self.fail(*self._reported)
            unheard, slack = unheard + elapsed, self.delay.slack
            longest = TICK * 5 if self._store_lost else max(self.limit.seconds, GRACE)
            if self._heard != heard:
                # An answer that was held up on its way says nothing about the time since.
                elapsed = min(unheard, GRACE / 3 + slack) if self._alone else unheard
                for rank, sign in self._signs.items():
                    self._watched.setdefault(rank, Watched(sign)).update(sign, elapsed)
                heard, unheard, is_silent = self._heard, 0.0, False
                self._look_for_stuck_ranks()
            elif unheard > longest + slack:
                limit = self._patience or self.limit
                if self._store_lost or self._on_silence is None or unheard > limit.seconds:
                    self._blame_store(limit)
                if not is_silent:
                    is_silent = True
                    self._on_silence()

    def _look_for_stuck_ranks(self) -> None:
        slack = self.delay.slack
        limit, advice = self.limit.seconds + slack, _for_too_long(self.limit)
        ranks = {0, self._rank} if self._alone else range(self._size)
        watched = [(rank, each) for rank, each in sorted(self._watched.items()) if rank in ranks]
        moment = (GRACE if self._alone else GRACE / 2) + slack
        silent = [rank for rank, each in watched if each.silent > moment]
        if self._suspicious and silent:
            self._blame(silent, "died without a word, as when it is killed or out of memory")
        if stopped := [rank for rank, each in watched if each.silent > limit]:
            self._blame(stopped, f"has given no sign of life {advice}", stuck=True)
        idle = [rank for rank, each in watched if each.idle > limit]
        if hung := [rank for rank in idle if not self._watched[rank].sign.waiting]:
            self._blame(hung, f"has made no progress {advice}", stuck=True)
        stuck = [rank for rank, each in watched if each.idle > self.limit_for_all]
        if self._rank == 0 and len(stuck) == self._size and not silent:
            self.fail(Failure(f"every rank has waited for the network {advice}"))

    def _blame_store(self, limit: Limit) -> NoReturn:
        how = "is gone" if self._store_lost else f"has not answered {_for_too_long(limit)}"
        self._blame([0], f"or the launcher on its machine {how}", stuck=not self._store_lost)

    def _blame(self, ranks: list[int], what: str, stuck: bool = False) -> NoReturn:
        who = " and ".join(map(self.describe, ranks))
        self.fail(Failure(f"{who} {what}"), tuple(ranks), stuck)


def _for_too_long(limit: Limit) -> str:
    return f"for {limit.seconds:g} s; if it is only slow, raise {limit.key}"
