"""Keeping the mixes apart from the collectives of the user's loop.

A site with more batches may wait in a mix while another already waits in, say, the all_reduce that
ends the epoch. Neither could go on. A thread on each rank notices that through the store, which it
touches only when its rank has stood still. Over gloo the mixes have a process group of their own,
so the thread can close it. Where it could not, as over NCCL or on macOS, they wait at a `Barrier`.
The waiting sites then skip their mixes until they have caught up.

With `overlap`, the mixes always have such a gloo group, because two NCCL groups that work at the
same time can block each other.
"""

import logging
import sys
import threading
import time
import traceback
import uuid
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from elmix.distributed.group import Disconnected, Group
from elmix.distributed.placement import can_abort
from elmix.distributed.relay import choose_transport
from elmix.distributed.transport import Transport
from elmix.errors import ElmixError
from elmix.own_loop.barrier import Barrier

log = logging.getLogger(__name__)

T = TypeVar("T")
TICK = 0.25  # seconds between two looks
_DISTRIBUTED = str(Path(dist.__file__).parent)
_TIMEOUT = dist.constants.default_pg_timeout  # of a backend that does not tell its own
_REMEDY = (
    "If sites have different numbers of batches, put the loop inside `with mixer.join():`, or call"
    " mixer.mix() once an epoch in place of mixer.step()"
)


class SiteLeft(ElmixError, Disconnected):
    """Another site ended or was lost, and this one still wanted to mix."""


@dataclass
class _Line:
    """One process group for the mixes, and the notes that its ranks leave each other."""

    number: int
    store: dist.Store
    handle: Any = None  # None where the mixes use the user's group
    transport: Transport | None = None  # if it may be cut, which a `Barrier` makes needless
    cut: bool = False

    def note(self, key: str, mix: int, collectives: int) -> None:
        self.store.set(key, f"{mix} {collectives}")

    def read(self, key: str, mix: int) -> int | None:
        if not self.store.check([key]):
            return None
        noted, collectives = map(int, self.store.get(key).split())
        return collectives if noted == mix else None

    def close(self) -> None:
        if self.transport is not None and not self.cut:
            self.cut = True
            self.transport.abort()


class Connection:
    def __init__(self, group: Group, users: Sequence[Any], overlap: bool) -> None:
        """Collective. `users` are the loop's own process groups that hold all of `group`."""
        handle: Any = group.handle
        name = group.broadcast(uuid.uuid4().hex)
        self._group, self._users = group, [weakref.ref(user) for user in set(users)]
        self._store: dist.Store | None = dist.PrefixStore(f"elmix/{name}", group.store)
        backend = handle._get_backend(group.device)
        over_gloo = isinstance(backend, dist.ProcessGroupGloo)
        timeout = backend.options._timeout if hasattr(backend, "options") else _TIMEOUT
        self._timeout, self._overlap = timeout.total_seconds(), overlap
        self._barrier: Barrier | None = None
        if group.device.type != "cpu" or (over_gloo and not can_abort()):
            store = dist.PrefixStore("barrier", self._store)
            self._barrier = Barrier(store, group, self._timeout, self._collectives("nccl"))
        self._gloo: Any = None  # the options of the mixes' own group, or just its timeout
        if overlap or (over_gloo and can_abort()):
            self._gloo = backend.options if over_gloo else timeout
            group.device = torch.device("cpu")
        self._line: _Line | None = self._open(0)
        # Mixes done, collectives of the user's before the last, and those since if it is mixing.
        self._place: tuple[int, int, int | None] = (0, self._collectives(), None)
        self._owner, self._warned, self._closed = threading.get_ident(), False, threading.Event()
        self._thread = threading.Thread(target=self._watch, name="elmix-mixer", daemon=True)
        self._thread.start()
        weakref.finalize(handle, self.close)  # `destroy_process_group` must free the store

    def prepare(self, mix: Callable[[], T]) -> Callable[[], T | None]:
        """The loop has come to the collective `mix`. The result runs it, on any thread.

        That gives None if another site cannot come to it.
        """
        done, before, _ = self._place
        since, queued = self._collectives() - before, self._collectives("nccl")
        self._owner, self._place = threading.get_ident(), (done, before, since)
        return partial(self._attend, mix, done, before, since, queued)

    def _attend(
        self, mix: Callable[[], T], done: int, before: int, since: int, queued: int
    ) -> T | None:
        skipped = False
        try:
            while (line := self._line) is not None:
                if not self._all_can_come(line, done, since, queued):
                    self._warn()
                    skipped = True
                    return None
                line = self._line
                assert line is not None
                try:
                    return mix()
                except Disconnected:
                    if line.transport is None or line.read("ahead", done) is None:
                        raise
                    line.close()
            raise ElmixError("the process group has been destroyed")
        except (Disconnected, dist.DistError) as error:
            raise SiteLeft(f"Mixer: another site has ended or was lost. {_REMEDY}") from error
        finally:
            # With overlap the loop has gone on meanwhile, so the sites have no new common place.
            if not (skipped or self._overlap):
                before, queued = self._collectives(), self._collectives("nccl")
            if (barrier := self._barrier) and not skipped:
                barrier.leave(queued)
            self._place = (done + (not skipped), before, None)

    def close(self) -> None:
        self._closed.set()
        if threading.current_thread() is not self._thread:
            self._thread.join()
        if self._line is not None and self._line.cut:
            with suppress(RuntimeError):  # there is no connection left whose end would tell them
                self._line.store.set("ended", "")
        if self._barrier:
            self._barrier.close()
        self._line = self._store = self._barrier = None

    def _all_can_come(self, line: _Line, done: int, since: int, queued: int) -> bool:
        if barrier := self._barrier:
            return barrier.enter(queued, lambda: since < (line.read("ahead", done) or 0))
        return not line.cut or self._reconnect(line, done, since)

    def _open(self, number: int) -> _Line:
        assert self._store is not None
        line, group = _Line(number, dist.PrefixStore(str(number), self._store)), self._group
        if self._gloo is not None:
            line.handle = dist.ProcessGroupGloo(line.store, group.rank, group.size, self._gloo)
            transport = choose_transport(line.handle, group.device)
            line.transport = None if self._barrier else transport
            group.connect(transport, range(group.size))
        return line

    def _reconnect(self, line: _Line, done: int, since: int) -> bool:
        """Wait for all sites through the store, where this one can still turn back."""
        deadline = time.monotonic() + self._timeout
        line.store.add("arrived", 1)
        while line.store.add("arrived", 0) < self._group.size:
            if since < (line.read("ahead", done) or 0):
                line.store.add("arrived", -1)
                return False
            if line.store.check(["ended"]) or time.monotonic() > deadline:
                raise Disconnected("a site did not come to the mix")
            time.sleep(0.01)
        self._line = self._open(line.number + 1)
        return True

    def _watch(self) -> None:
        last = None
        while not self._closed.wait(TICK):
            with suppress(RuntimeError, ElmixError):  # the main thread reports a lost store
                now = (self._place, self._collectives(), self._collectives("nccl"))
                if now == last and (line := self._line) is not None:
                    self._look(line, *now[0], *now[1:])
                last = now

    def _look(
        self, line: _Line, done: int, before: int, since: int | None, total: int, queued: int
    ) -> None:
        if since is None and (barrier := self._barrier):
            barrier.announce(queued)
            if self._is_ending():
                barrier.close()
        if since is not None:
            line.note("waiting", done, since)
            if line.read("ahead", done) is not None:
                line.close()
        elif total > before and self._in_a_collective():
            waiting = line.read("waiting", done)
            if waiting is not None and waiting < total - before:
                line.note("ahead", done, total - before)
                line.close()

    def _collectives(self, only: str | None = None) -> int:
        """How many this rank has started in the user's groups, with one backend or with any."""
        names = [only] if only else ["gloo", "nccl"]
        groups = [group for user in self._users if (group := user()) is not None]
        backends = {g._get_backend(torch.device(kind)) for g in groups for kind in g._device_types}
        counted = (backend for backend in backends if backend.name() in names)
        return sum(backend._get_sequence_number_for_group() for backend in counted)

    def _in_a_collective(self) -> bool:
        frame = sys._current_frames().get(self._owner)
        return frame is not None and frame.f_code.co_filename.startswith(_DISTRIBUTED)

    def _is_ending(self) -> bool:
        """Destroying an NCCL group waits for the machine's other ranks."""
        top = sys._current_frames().get(self._owner)
        return top is not None and any(
            frame.f_code is dist.destroy_process_group.__code__
            and frame.f_locals.get("group") in (None, *(user() for user in self._users))
            for frame, _ in traceback.walk_stack(top)
        )

    def _warn(self) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "Site %d wants to mix while another waits in a collective of your loop, so this"
                " site skips its mixes until it gets there too. %s.",
                self._group.rank,
                _REMEDY,
            )
