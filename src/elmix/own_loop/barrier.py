"""Where the sites wait for each other before a mix that cannot be broken off, as over NCCL.

A collective that NCCL has queued cannot be taken back, so none is queued until the store shows that
every site has come, and has queued as many collectives of the user's since the last mix.
"""

import time
from collections.abc import Callable
from contextlib import suppress

import torch.distributed as dist

from elmix.distributed.group import Disconnected, Group

_FIRST_PAUSE, _LONGEST_PAUSE = 1e-4, 0.01  # seconds between two looks


class Barrier:
    def __init__(self, store: dist.Store, group: Group, timeout: float, queued: int) -> None:
        """`queued` counts the collectives that this rank has ever queued in the user's groups."""
        self._store, self._group, self._timeout = store, group, timeout
        self._last = (0, queued)  # mixes done, and the count after the last one
        self._used_key: str | None = None

    def enter(self, queued: int, another_is_ahead: Callable[[], bool]) -> bool:
        """True once all sites are here. False if one is at a collective that this one lacks.

        `queued` is the count at which the loop came to this mix.
        """
        mixes, since = self.announce(queued)
        key, deadline = f"arrived/{mixes}/{since}", time.monotonic() + self._timeout
        arrived, pause = self._store.add(key, 1), _FIRST_PAUSE
        while arrived < self._group.size:
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            # Read before the count, so that nobody turns back from a mix that has begun.
            behind = (mixes, since) < self._furthest() or another_is_ahead()
            ended = self._store.check(["ended"]) or time.monotonic() > deadline
            arrived = self._store.add(key, 0)
            if arrived < self._group.size and (behind or ended):
                self._store.add(key, -1)
                if behind:
                    return False
                raise Disconnected("a site did not come to the mix")
        if self._group.is_principal and self._used_key is not None:
            with suppress(RuntimeError):  # not every store can delete
                self._store.delete_key(self._used_key)
        self._used_key = key
        return True

    def leave(self, queued: int) -> None:
        """The mix is over, and the next one counts from `queued`."""
        self._last = (self._last[0] + 1, queued)

    def announce(self, queued: int) -> tuple[int, int]:
        """From any thread: tell the others the mixes done, and the collectives queued since."""
        mixes, before = self._last
        since = queued - before
        while since and (furthest := self._furthest()) < (mixes, since):
            self._store.compare_set("furthest", _text(furthest), _text((mixes, since)))
        return mixes, since

    def close(self) -> None:
        """NCCL itself says nothing when a rank ends."""
        with suppress(RuntimeError):
            self._store.set("ended", "")

    def _furthest(self) -> tuple[int, int]:
        mixes, since = map(int, self._store.compare_set("furthest", "", _text((0, 0))).split())
        return mixes, since


def _text(place: tuple[int, int]) -> str:
    return f"{place[0]} {place[1]}"
