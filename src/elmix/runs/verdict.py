"""Whether joining paid: the sites' test errors against those they would have had alone."""

from collections.abc import Iterable, Sequence
from math import hypot, inf

from elmix.core.text import counted
from elmix.runs.records import SiteSummary, Verdict

# Student's 97.5% point as a series in 1 / (degrees of freedom): within 1% from 3 degrees on.
_STUDENT = (1.96, 2.372, 2.823, 2.556, 1.590)


def judge(
    sites: Iterable[SiteSummary], shared_rows: bool = False, counts: bool = True
) -> Verdict | None:
    """None if there are test rows but no site trained alone.

    `shared_rows` says that all sites were tested on the same rows, so their luck is the same.
    With `counts`, the sentence says how many of them gained.
    """
    tested = [site for site in sites if site.test_rows]
    if not tested:
        return Verdict("There are no test rows, so there is nothing to judge the models by.")
    pairs = [(s, s.test, s.alone) for s in tested if s.test is not None and s.alone is not None]
    if not pairs:
        return None
    joined, alone = sum(test for _, test, _ in pairs), sum(alone for *_, alone in pairs)
    gained = sum(test < alone for _, test, alone in pairs)
    count = f"; {gained:,} of {counted(len(pairs), 'site')} gained" if counts else ""
    if unscored := len(tested) - len(pairs):
        why = (
            "whose errors are not known here"
            if any(s.withholds for s in tested)
            else "with no finite error"
        )
        count += f". That leaves out {counted(unscored, 'site')} {why}"
    # A site with a single test row has no standard error: all of its difference may be chance.
    errors = [abs(a - b) if site.gain_error is None else site.gain_error for site, a, b in pairs]
    margin = _margin(errors, [site.test_rows for site, *_ in pairs], shared_rows)
    if joined == alone and margin == 0:
        return Verdict(f"Joining made no difference{count}.", 0.0, 0.0, 0.0)
    if alone == 0:
        beyond = "raised it" if joined > margin else "raised it, but within the noise"
        return Verdict(f"Alone the error was zero, and joining {beyond}{count}.")
    gain = 1 - joined / alone
    low, high = (1 - ratio for ratio in _ratios(joined, alone, margin))
    if low > 0:
        words = f"Joining cut the error by {_percent(gain)} ({_span(low, high)})"
    elif high < 0:
        words = f"Joining raised the error by {_percent(gain)} ({_span(-high, -low)})"
    else:
        worst = f"{_percent(low)} higher" if low > -inf else "far higher"
        words = (
            f"Joining made no difference beyond the noise: the error is {_percent(gain)}"
            f" {'lower' if gain >= 0 else 'higher'} ({worst} to {_percent(high)} lower)"
        )
    return Verdict(f"{words}{count}.", gain, low if low > -inf else None, high)


def _margin(errors: Sequence[float], rows: Sequence[int], shared_rows: bool) -> float:
    """Half the width of the 95% interval for the sum of the sites' differences."""
    if not (total := hypot(*errors)):
        return 0.0
    # Welch and Satterthwaite: a few small sites that hold most of the noise widen the interval.
    inverse = sum((e / total) ** 4 / max(n - 1, 1) for e, n in zip(errors, rows, strict=True))
    if shared_rows:
        total, inverse = sum(errors), 1 / max(min(rows) - 1, 1)
    return total * sum(term * inverse**power for power, term in enumerate(_STUDENT))


def _ratios(joined: float, alone: float, margin: float) -> tuple[float, float]:
    """The highest and lowest joined / alone. The margin goes on the smaller of the two errors.

    That errs on the wide side: a set of hard test rows raises both, and leaves their ratio alone.
    """
    if joined <= alone:
        return (joined + margin) / alone, max(joined - margin, 0) / alone
    return joined / (alone - margin) if alone > margin else inf, joined / (alone + margin)


def _span(least: float, most: float) -> str:
    return f"{_percent(least)} to {_percent(most)}" if most < inf else f"at least {_percent(least)}"


def _percent(share: float) -> str:
    """Without its sign. Near 0 and 100 it keeps a decimal, so as not to read as none or all."""
    size = 100 * abs(share)
    if 99.5 <= size < 100:
        return f"{min(size, 99.9):.1f}%"
    return f"{size:.1g}%" if 0.001 <= size < 0.95 else f"{size:,.0f}%"
