"""Where all sites' rows are cut into parts, found from counts so that no site lists its keys."""

from bisect import bisect_right
from collections.abc import Callable

import numpy as np

NO_KEY = np.iinfo(np.int64).min  # sorts first, so such rows train
END = 2**63 - 1  # above every key
KEYS = 2**62  # random keys lie below this, and are not negative
_PIECES = 256  # that a step divides a cut's range into, so 8 steps find a key of 64 bits

RowsBelow = Callable[[list[int]], list[int]]  # counts the rows below trial keys, in a round trip


def find_cuts(
    rows_below: RowsBelow,
    count: int,
    share: Callable[[int, int, int], float],
    finest: int = 1,
) -> list[int]:
    """The first keys of `count` parts, which are taken from the top, one after another.

    `share` gives a part's share of all rows, from its index, the rows left and all rows. So each
    cut depends on the one before it, and a step narrows each from the best guess at that one.
    A range of at most `finest` keys is not divided.
    """
    below: dict[int, int] = {}
    trials = _divide(NO_KEY + 1, END)
    while new := sorted(trials - below.keys()):
        below.update(zip(new, rows_below(new), strict=True))
        keys, cuts, trials = sorted(below), [END], set()
        keyless = below[NO_KEY + 1]
        for part in range(count):
            end, left = cuts[-1], below[cuts[-1]]
            if left == keyless or not (its_share := share(part, left, below[END])):
                cuts.append(end)
                continue
            wanted = max(left - max(round(its_share * (below[END] - keyless)), 1), keyless)
            above = bisect_right(keys, wanted, key=below.__getitem__)
            low, high = keys[above - 1], keys[above]
            trials |= _divide(low, high) if high - low > finest else set()
            # In the end `low` is one group's key. It goes to the side that misses by less.
            before, after = below[low], below[high]
            if after == left:  # the last group, or the only one
                cuts.append(low if before else end)
            else:
                cuts.append(low if before and wanted - before <= after - wanted else high)
    return cuts[1:]


def flip(bits: np.ndarray) -> np.ndarray:
    """Between the bits of floats and integers in the same order, either way."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


def _divide(low: int, high: int) -> set[int]:
    return {low + (high - low) * i // _PIECES for i in range(_PIECES + 1)}
