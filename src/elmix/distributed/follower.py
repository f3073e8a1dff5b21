"""The other ranks' side of the membership: they follow the roster, and ask to return."""

import json
import logging
import time
from collections.abc import Callable

import torch.distributed as dist

from elmix.core.failures import Failure
from elmix.core.heartbeat import heartbeat
from elmix.distributed.group import Disconnected
from elmix.distributed.membership import Membership
from elmix.distributed.roster import ROSTER, Note, Roster, note_key, owner_key
from elmix.distributed.watchdog import Limit, Sign
from elmix.errors import ElmixError, InputError

log = logging.getLogger(__name__)


class Follower(Membership):
    _joined = 0  # the last epoch that it has tried to connect to
    _left = -1
    _is_cut_off = False

    def open(self, stall: float, patience: Limit) -> None:
        with heartbeat.wait():
            self.roster = Roster.read(self._store)
        if self._group.handle is None:
            self._take_over()
        self._patience = patience
        self._watchdog.stand_alone(patience, self._cut_off)
        self._start()

    def regroup(self, gives_up: Callable[[], object]) -> bool:
        """Wait for the next group and connect to it. False if there will be none for this rank.

        That is when the run is over, or when this rank is left out and `gives_up`.
        """
        self._disconnect()
        roster = self.roster
        was_listed = self._is_listed(roster)

        def is_decided() -> bool:
            nonlocal roster, was_listed
            roster = self.roster
            if self._process in roster.refused:
                raise ElmixError(
                    "this rank reaches the store, but its collectives keep failing: check that all"
                    " ranks can reach each other (GLOO_SOCKET_IFNAME), and start it again"
                )
            is_listed = self._is_listed(roster)
            if roster.over or (is_listed and roster.epoch > self._joined and not roster.broken):
                return True
            if was_listed and not is_listed:
                log.warning("the run has gone on without this rank, which now asks to rejoin")
            self._left, was_listed = roster.epoch, is_listed
            return bool(gives_up()) and (self._is_cut_off or not is_listed)

        with self._watchdog.suspecting():
            self._wait_until(is_decided)
        if roster.over or roster.epoch <= self._left:
            return False
        self._joined = roster.epoch
        self._connect(roster)
        return True

    @property
    def has_finished(self) -> bool:
        """Whether the run is over, and this rank was there at its end."""
        return self.roster.over and self._is_listed(self.roster)

    def await_end(self) -> None:
        """Raises `Disconnected` if rank 0 needs the others once more."""
        self._wait_until(lambda: self.roster.over or self._is_outdated(self._joined))
        if not self.has_finished:
            raise Disconnected("a rank was lost at the end")

    def close(self) -> None:
        self._left = self.roster.epoch
        self._stop()

    def _is_listed(self, roster: Roster) -> bool:
        return roster.processes[self._group.rank] == self._process

    def _is_outdated(self, epoch: int) -> bool:
        roster = self.roster
        return (roster.epoch, roster.broken) > (epoch, False)

    def _take_over(self) -> None:
        rank = self._group.rank
        before = self._store.get(note_key(rank))
        deadline = time.monotonic() + self._watchdog.grace

        def is_free() -> bool:
            if rank not in Roster.read(self._store).present:
                return True
            if self._store.get(note_key(rank)) != before:
                raise InputError(
                    f"{self._watchdog.describe(rank)} is already taking part in this run: end that"
                    " process first, or check RANK or --node-rank"
                )
            return time.monotonic() > deadline

        self._wait_until(is_free)
        self._store.set(owner_key(rank), self._process)

    def _cut_off(self) -> None:
        log.warning(
            "rank 0 does not answer; waiting up to %g s (%s) to rejoin",
            *reversed(self._patience),
        )
        self._is_cut_off = True
        if (line := self._line) is not None:
            line.transport.abort()

    def _talk(self, store: dist.Store) -> None:
        line, rank = self._line, self._group.rank
        owner, roster = store.multi_get([owner_key(rank), ROSTER])
        if owner.decode() != self._process:
            who = self._watchdog.describe(rank)
            self._watchdog.fail(Failure(f"{who} has been started again, so this process ends"))
        self.roster, self._is_cut_off = Roster(*json.loads(roster)), False
        note = json.dumps(Note(self._process, self._left, Sign.now(self._ticks)))
        self._group.sent.heartbeat(note)
        store.set(note_key(rank), note)
        if line is not None and self._is_outdated(line.epoch):
            line.transport.abort()
