"""How slow the links are. Every limit on waiting for another rank grows with that."""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

# A rank's first sign of life takes up to this many trips to the store. A later one takes three,
# which leaves room for lost packets.
_TRIPS = 10
_LONGEST = 5.0  # seconds; a link that keeps breaking must not put the limits out of reach
_KEPT = 5


class Delay:
    """Round trips to the store, in seconds."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_KEPT)
        self.own = 0.0
        self.others = 0.0  # the longest that another rank has reported

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """Around one question to the store. A few that are held up do not count."""
        start = monotonic()
        yield
        self._recent.append(monotonic() - start)
        # In whole tenths, since it is sent, and a finer time would tell how busy the process is.
        self.own = math.floor(10 * min(statistics.median_low(self._recent), _LONGEST)) / 10

    @property
    def longest(self) -> float:
        return max(self.own, self.others)

    @property
    def slack(self) -> float:
        """The seconds to add to a limit that was chosen for a fast network."""
        return _TRIPS * self.longest
