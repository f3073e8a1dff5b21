"""Whether joining paid: the sites' test errors against the better of alone and the naive guess."""

from dataclasses import dataclass
from math import exp, inf
from typing import NamedTuple

from elmix.core.text import counted
from elmix.runs.records import Finding, Verdict

NO_TEST_ROWS = Verdict("There are no test rows, so there is nothing to judge the models by.")
_WIDEST = 50.0  # a reach beyond this says no more


@dataclass(frozen=True)
class Evidence:
    score: str  # the name of the three errors, which are means over the sites
    joined: float
    alone: float
    naive: float
    alone_reach: float  # half the width of the 95% interval of log(joined / alone)
    naive_reach: float
    luck: float = 0.0  # the share of the naive error that is due to chance in the training rows
    sites: int = 1
    gained: int | None = None  # of those, if the sentence is to say so
    left_out: int = 0  # further sites, which have test rows but no finite error


class _Gain(NamedTuple):
    """As a share of the baseline's error."""

    value: float
    low: float
    high: float


def judge(found: Evidence) -> Verdict:
    """A gain is claimed only if it is beyond the noise against both baselines."""
    on_alone = _gain(found.joined, found.alone, found.alone_reach)
    on_naive = _gain(found.joined, found.naive, found.naive_reach, found.luck)
    gain = _Gain(*map(min, on_alone, on_naive))
    finding: Finding
    if on_naive.low <= 0:
        finding, words = "guessing", _guessing(found, gain)
    elif gain.low > 0:
        span = f"{_percent(gain.low)} to {_percent(gain.high)}"
        finding, words = "gain", f"Joining cut the error by {_percent(gain.value)} ({span})"
    else:
        finding, words = "loss" if gain.high < 0 else "no_difference", _no_gain(found, gain)
    if found.gained is not None and finding != "guessing":
        words += f"; {found.gained:,} of {counted(found.sites, 'site')} gained"
    if found.left_out:
        words += f". That leaves out {counted(found.left_out, 'site')} with no finite error"
    value, low, high = (end if end > -inf else None for end in gain)
    errors = found.joined, found.alone, found.naive
    return Verdict(f"{words}.", value, low, high, finding, found.score, *errors)


def _gain(joined: float, baseline: float, reach: float, luck: float = 0.0) -> _Gain:
    if not baseline:
        return _Gain(-inf, -inf, -inf) if joined else _Gain(0.0, 0.0, 0.0)
    ratio, factor = joined / baseline, exp(reach) if reach < _WIDEST else inf
    highest = ratio * factor / (1 - luck) if ratio else 0.0
    return _Gain(1 - ratio, 1 - highest, 1 - ratio / factor)


def _guessing(found: Evidence, gain: _Gain) -> str:
    words = "The models are no better than guessing"
    if not found.naive:
        return f"{words}: the naive guess has no error"
    if found.alone >= found.naive:
        beyond = ", beyond the noise" * (gain.value > 0)
        return f"{words}{beyond}: against the naive guess, the error is {_change(gain)}"
    beyond = ", beyond the noise" * (found.joined < found.naive)
    if not found.alone:
        return f"{words}{beyond}, though alone the error was zero"
    return f"{words}{beyond}: against training alone, the error is {_change(gain)}"


def _no_gain(found: Evidence, gain: _Gain) -> str:
    if gain.low == gain.high == 0:
        return "Joining made no difference"
    if not found.alone:
        return "Alone the error was zero, and joining raised it"
    if gain.high >= 0:
        return f"Joining made no difference beyond the noise: the error is {_change(gain)}"
    least = _percent(gain.high)
    span = f"{least} to {_percent(gain.low)}" if gain.low > -inf else f"at least {least}"
    return f"Joining raised the error by {_percent(gain.value)} ({span})"


def _change(gain: _Gain) -> str:
    value, low, high = (
        f"{_percent(end) if end > -100 else 'far'} {'lower' if end >= 0 else 'higher'}"
        for end in gain
    )
    return f"{value} ({low} to {high})"


def _percent(share: float) -> str:
    """Without its sign. Near 0 and 100 it keeps a decimal, so as not to read as none or all."""
    size = 100 * abs(share)
    if 99.5 <= size < 100:
        return f"{min(size, 99.9):.1f}%"
    return f"{size:.1g}%" if 0.001 <= size < 0.95 else f"{size:,.0f}%"
