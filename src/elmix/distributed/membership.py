"""Going on without lost ranks, and taking them back.

Each change of members begins an epoch, with a new gloo group. A rank that is done with an epoch
says so in its note. Rank 0 waits until every member has done that or has fallen silent, and then
lists all who are ready in the next roster. Nothing from an earlier epoch can reach a later one, so
a rank that wakes up late only finds its connections closed, and asks to return like any other.

The main thread may be stuck in a collective, so a second thread talks to the store, and closes
the group's connections when they are of no more use.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

import torch.distributed as dist

from elmix.core.heartbeat import heartbeat
from elmix.distributed.group import Disconnected, Group
from elmix.distributed.relay import choose_transport
from elmix.distributed.roster import Roster
from elmix.distributed.transport import NEVER, Transport, forming_a_group
from elmix.distributed.watchdog import TICK, Limit, Watchdog

_POLL = 0.02  # seconds between two looks while the members change
_CONNECT = 5.0  # seconds for each step of making a group, whose members are all ready


class _Line(NamedTuple):
    epoch: int
    transport: Transport
    handle: object  # keeps the group alive


class Membership(ABC):
    """`processes` names each rank's process as they met; `process` is this one."""

    def __init__(
        self,
        store: dist.Store,
        new_client: Callable[[], dist.Store],
        group: Group,
        watchdog: Watchdog,
        processes: list[str],
        process: str,
    ) -> None:
        self.roster = Roster(0, list(processes), 0.0, [])
        self.is_open = False
        self._store, self._group, self._watchdog, self._process = store, group, watchdog, process
        self._new_client = new_client
        self._line: _Line | None = None
        self._ticks = 0
        self._hurry, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_talking, daemon=True)

    @abstractmethod
    def open(self, stall: float, patience: Limit) -> None:
        """From now on, a lost rank does not end the run."""

    @abstractmethod
    def close(self) -> None:
        """The run has finished."""

    @abstractmethod
    def _talk(self, store: dist.Store) -> None:
        """One exchange with the store, on the second thread."""

    def _start(self) -> None:
        if (handle := self._group.handle) is not None:
            self._line = _Line(0, Transport(handle, self._group.device), None)
        self.is_open = True
        self._thread.start()

    def _stop(self) -> None:
        self._closed.set()
        self._thread.join(self._watchdog.grace)
        self._disconnect()

    def _keep_talking(self) -> None:
        with suppress(RuntimeError):  # the store is gone, and the watchdog will say so
            store = self._new_client()
            while not self._closed.is_set():
                self._ticks += 1
                self._talk(store)
                time.sleep(_POLL)
                self._hurry.wait(TICK - _POLL)
            self._talk(store)

    def _wait_until(self, condition: Callable[[], object]) -> None:
        self._hurry.set()
        try:
            with heartbeat.wait():
                while not condition():
                    time.sleep(_POLL)
        finally:
            self._hurry.clear()

    def _disconnect(self) -> None:
        line, self._line = self._line, None
        if line is not None:
            line.transport.abort()

    def _connect(self, roster: Roster) -> None:
        store, present = dist.PrefixStore(f"epoch/{roster.epoch}", self._store), roster.present
        # gloo allows five times this for a connection, which may come after each of the others.
        delay = self._watchdog.delay
        limit = timedelta(seconds=_CONNECT + delay.slack + len(present) * delay.longest)
        try:
            with heartbeat.wait(), forming_a_group(store, limit):
                member = present.index(self._group.rank)
                handle = dist.ProcessGroupGloo(store, member, len(present), limit)
        except RuntimeError as error:
            raise Disconnected(str(error)) from error
        handle._set_default_timeout(NEVER)
        transport = choose_transport(
            handle, self._group.device, NEVER, not self._group.spans_machines
        )
        self._group.connect(transport, present)
        self._line = _Line(roster.epoch, transport, handle)
