"""The intervals into which all sites cut time, chosen from one total of their counts."""

import numpy as np

from elmix.core.messages import message

# Times are counted up to the next number of two significant digits, so the intervals end at round
# numbers, and small whole times stay apart.
GRID = np.array(
    [float(f"{digits}e{power}") for power in range(-7, 17) for digits in range(10, 100)]
)
LONGEST = float(GRID[-1])
FEWEST_EVENTS = 5  # to learn from
FEWEST_AT_RISK = 5  # rows. The timeline ends where fewer are left.
EVENTS_EACH, MOST_QUANTILES = 8, 16


@message
class Timeline:
    """The first interval starts at 0, and each has its end in it."""

    ends: list[float]
    baseline: list[float]  # the logarithm of each one's cumulative hazard, over all sites' rows


def count_times(time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """(2, grid): the censored rows, and the events."""
    cells = GRID.astype(np.float32).searchsorted(time.astype(np.float32))
    return np.stack([np.bincount(cells[event == n], minlength=len(GRID)) for n in (0, 1)])


def choose_timeline(counts: np.ndarray) -> Timeline:
    """From the total of `count_times`. The intervals have about equal numbers of events."""
    censored, events = counts
    at_risk = counts.sum(0)[::-1].cumsum()[::-1]
    last = np.flatnonzero(at_risk >= FEWEST_AT_RISK)[-1]
    passed = events.cumsum()
    quantiles = np.clip(passed[-1] // EVENTS_EACH, 2, MOST_QUANTILES)
    cuts = passed.searchsorted(passed[-1] * np.arange(1, quantiles + 1) / quantiles)
    # Where times are ages, say, a long start with no event is an interval of its own.
    quiet = max(passed.searchsorted(1) - 1, 0)
    if quiet + 1 < cuts[0] and GRID[cuts[0]] < 2 * GRID[quiet]:
        cuts = np.append(cuts, quiet)
    ends = GRID[np.unique(np.append(cuts, last).clip(max=last))]
    starts, time = np.append(0, ends[:-1]), GRID[:, None]
    is_reached = time > starts
    happened = events @ (is_reached & (time <= ends))
    # As in a life table, a row that is censored within an interval counts for the part it saw.
    exposed = events @ is_reached + censored @ ((time - starts) / (ends - starts)).clip(0, 1)
    baseline = np.log(-np.log1p(-(happened + 0.1) / (exposed + 0.2)))
    return Timeline(ends.tolist(), baseline.tolist())
