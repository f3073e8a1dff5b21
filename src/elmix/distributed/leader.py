"""Rank 0's side of the membership: it notices losses, and decides who is in each epoch."""

import json
import logging
import time
from collections.abc import Collection

import torch.distributed as dist

from elmix.distributed.membership import Membership
from elmix.distributed.roster import ROSTER, Note, Roster, Seen, note_key, owner_key
from elmix.distributed.watchdog import GRACE, TICK, Limit, Sign, Watched

log = logging.getLogger(__name__)

_ATTEMPTS = 3  # with the same processes in the same round, before one is turned away


class Leader(Membership):
    def open(self, stall: float, patience: Limit) -> None:
        self.roster = self._published = self.roster._replace(stall=stall)
        self._seen: dict[int, Seen] = {}
        self._admitted = dict.fromkeys(self.roster.processes, 0)  # process -> its latest entry
        self._attempts: list[tuple[int, list[str | None]]] = []
        self._looked = time.monotonic()
        for rank, process in enumerate(self.roster.processes):
            note = Note(str(process), -1, Sign.now(0))
            self._seen[rank] = Seen(note, Watched(note.sign))
            self._store.set(owner_key(rank), note.process)
            self._store.set(note_key(rank), json.dumps(note))
        del self._seen[0]
        self._store.set(ROSTER, json.dumps(self.roster))
        self._watchdog.stand_alone()
        self._start()

    @property
    def is_awaited(self) -> bool:
        """Whether a rank is waiting to return."""
        return any(self._ready(rank) for rank in self._group.absent)

    def regroup(self, round: int, cause: str, leaving: Collection[int] = ()) -> None:
        """Connect the group to all who are ready. Raises `Disconnected` if one fails meanwhile."""
        self._disconnect()
        old = self.roster = self.roster._replace(broken=True)
        processes: list[str | None] = []

        def all_have_answered() -> bool:
            processes[:] = [self._process, *map(self._ready, self._seen)]
            grace = self._watchdog.grace
            return all(
                processes[rank] or self._seen[rank].is_gone(old.processes[rank], grace)
                for rank in old.present[1:]
                if rank not in leaving
            )

        self._wait_until(all_have_answered)
        for process in set(processes).difference(old.processes):
            self._admitted[process] = old.epoch + 1
        refused = old.refused + self._turn_away(round, processes, cause)
        self.roster = Roster(old.epoch + 1, processes, old.stall, refused)
        self._wait_until(lambda: self._published is self.roster)
        self._connect(self.roster)

    def close(self) -> None:
        # The store may end with this process, so let the others read that the run is over.
        self.roster = self.roster._replace(over=True)
        members, deadline = self.roster.present[1:], time.monotonic() + self._watchdog.grace
        self._wait_until(lambda: all(map(self._ready, members)) or time.monotonic() > deadline)
        self._stop()

    def _ready(self, rank: int) -> str | None:
        """The process that is ready to be this rank in the next epoch."""
        seen, roster = self._seen[rank], self.roster
        is_ready = seen.is_ready_after(roster.epoch, self._watchdog.delay.slack)
        return seen.note.process if is_ready and seen.note.process not in roster.refused else None

    def _turn_away(self, round: int, processes: list[str | None], cause: str) -> list[str]:
        """Ranks that all reach the store may not reach each other. Suspect the latest to enter."""
        self._attempts = [*self._attempts[-_ATTEMPTS:], (round, list(processes))]
        others = [rank for rank, process in enumerate(processes) if rank and process]
        if not others or self._attempts.count(self._attempts[-1]) <= _ATTEMPTS:
            return []
        rank = max(others, key=lambda rank: (self._admitted[processes[rank]], rank))
        who = self._watchdog.describe(rank)
        log.warning("%s is turned away, as the ranks keep failing with it: %s", who, cause)
        process, processes[rank] = str(processes[rank]), None
        return [process]

    def _talk(self, store: dist.Store) -> None:
        line, roster = self._line, self.roster
        if roster is not self._published:
            self._group.sent.heartbeat(text := json.dumps(roster))
            store.set(ROSTER, text)
            self._published = roster
        texts = store.multi_get([note_key(rank) for rank in self._seen])
        # Time in which this process did not run counts against nobody.
        now = time.monotonic()
        elapsed, self._looked = min(now - self._looked, 3 * TICK), now
        for (rank, seen), note in zip(self._seen.items(), map(Note.parse, texts), strict=True):
            watched = seen.watched if seen.note.process == note.process else Watched(note.sign)
            watched.update(note.sign, elapsed)
            self._seen[rank] = Seen(note, watched)
        if line is not None and line.epoch == roster.epoch and self._is_useless(roster):
            line.transport.abort()

    def _is_useless(self, roster: Roster) -> bool:
        members = {rank: self._seen[rank] for rank in roster.present[1:]}
        limit = self._watchdog.limit_for_all
        patience = max(roster.stall, GRACE / 2) + self._watchdog.delay.slack
        has_lost_one = any(
            seen.note.left == roster.epoch or seen.is_gone(roster.processes[rank], patience)
            for rank, seen in members.items()
        )
        watched = [self._watchdog.own, *(seen.watched for seen in members.values())]
        return has_lost_one or all(each.sign.waiting and each.idle > limit for each in watched)
