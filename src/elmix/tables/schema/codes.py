"""Numbers such as -999, which stand for a missing value. They repeat, far from all other values."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, counted, joined, quoted
from elmix.data.messages import SuspectedCodes
from elmix.federation.agree import agree
from elmix.federation.union import Union
from elmix.tables.read.numbers import parse_number
from elmix.tables.read.table import Cell, Table
from elmix.tables.schema.plan import ColumnPlan
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites

Codes = dict[str, list[float]]  # by column
_Rows = dict[tuple[str, float], int]  # by column and code

# The digits, without the point. Well logs write -999.25.
_USUAL = re.compile(r"9+[6-9]|77+|88+|99925|32767|32768|65535|2147483647|2147483648")
_SOMETIMES = frozenset({-128, -127, 255, 990, 6999, 9990})  # codes of devices, or real values
_HUGE = 1e19  # the fill values of scientific formats, such as 1e20 and 9.97e36
_OUTERMOST = 4  # different values at each end that may be codes
_NEAR = 0.25  # of a code's size
_NEAR_SMALL = 6  # to a code such as -9


def settle_codes(sites: Sites, plan: ColumnPlan, setup: Setup) -> Codes:
    """Collective: the codes that count as missing. Any others are warned of."""
    options, earlier, sums = setup.options, setup.earlier, setup.context.sums
    features, target = earlier.features if earlier else plan.features, plan.target
    names = [feature.name for feature in features if feature.kind == "number"] + target.names
    # Every rank has the same single table, which counts once.
    tables = {"" if sites.one_table else site.name: site.table for site in sites.here}
    real = {parse_number(text)[0] for text in options.not_missing}

    def values_of(table: Table, name: str) -> np.ndarray:
        column = table.require(name, "data.path")
        if target.cells != "numbers" and name in target.names:  # so words are no strays
            return np.where(column.kinds == Cell.BLANK, np.nan, column.parsed.values)
        return column.numbers

    def suspect(table: Table) -> SuspectedCodes:
        found = [(n, *code) for n in names for code in find_codes(values_of(table, n)).items()]
        return SuspectedCodes(
            [(n, code, bool(plain)) for n, code, plain in found if code not in real]
        )

    def check(table: Table) -> Iterator[tuple[int, bool]]:
        """For each case, the rows that have the code, and whether it may be a real value here."""
        for name, code, _ in suspects:
            values = values_of(table, name)
            # A pressure of 999.9 is near 850 in size, yet far outside its range.
            is_real = _lies_among(values, code) and code not in _codes_beside(values, code)
            yield (values == code).sum(), is_real
        for name, code in elsewhere:
            values = values_of(table, name)
            yield (values == code).sum(), not _codes_beside(values, code).get(code)

    known = earlier.missing_codes if earlier else {}
    own = {name: suspect(table) for name, table in tables.items()}
    if setup.rules.totals_only:
        found = Counter(code for each in own.values() for code in each.codes)
        suspects = _merge(Union(sums).total("suspected codes", found))
    else:
        suspects = agree(sums.group, own, lambda s: _merge(c for n in s for c in s[n].codes))
    if not suspects:
        return known
    # A table's code may stand just once in another column, or there only in rows to predict.
    plain = sorted({code for _, code, is_plain in suspects if is_plain})
    suspected = {(name, code) for name, code, _ in suspects}
    elsewhere = [(name, code) for name in names for code in plain if (name, code) not in suspected]
    cases = [*suspects, *((name, code, True) for name, code in elsewhere)]
    shares = np.array([[*check(t)] for t in tables.values()], np.int64).reshape(-1, len(cases), 2)
    rows, real_at = sites.total(sums, "code counts", shares, of_tables=True).T.tolist()
    upheld = {code for (_, code, _), cleared in zip(suspects, real_at, strict=False) if not cleared}
    taken: _Rows = {}
    doubted: _Rows = {}
    for (name, code, is_plain), count, cleared in zip(cases, rows, real_at, strict=True):
        if code in upheld and not cleared:
            # A rare class may well be numbered 99, so where classes were asked for it stays one.
            is_class = target.cells == "labels" and name in target.names
            acts = setup.rules.takes_codes and is_plain and not is_class
            acts = code in known.get(name, []) if earlier else acts
            (taken if acts else doubted)[name, code] = count
    setup.notes.extend(_describe(taken, doubted, options))
    codes = defaultdict(list)
    for name, code in taken:
        codes[name].append(code)
    return known if earlier else dict(codes)


def _merge(codes: Iterable[tuple[str, float, bool]]) -> list[tuple[str, float, bool]]:
    is_plain: dict[tuple[str, float], bool] = defaultdict(bool)
    for name, code, plain in codes:
        is_plain[name, code] |= plain
    return [(name, code, plain) for (name, code), plain in sorted(is_plain.items())]


def _codes_beside(values: np.ndarray, code: float) -> dict[float, bool]:
    """The codes that the column would have if this number repeated in it."""
    return find_codes(np.append(values, [code] * 3))


def _lies_among(values: np.ndarray, code: float) -> bool:
    """Whether ordinary values lie around the number or beyond it, as at a dearer shop."""
    sizes = values * np.sign(code)  # those on the code's side of zero are positive
    beyond, reach = sizes - abs(code), max(_NEAR * abs(code), _NEAR_SMALL)

    def ordinary(chosen: np.ndarray) -> int:
        distinct = np.unique(values[chosen])[:50].tolist()
        return sum(value != code and not _is_usual(value) for value in distinct)

    return max(ordinary((sizes > 0) & (np.abs(beyond) <= reach)), ordinary(beyond > 0)) > _OUTERMOST


def find_codes(values: np.ndarray) -> dict[float, bool]:
    """Each value that may be a code, and whether it plainly is one."""
    heartbeat.beat()
    if _has_lone_ends(values):
        return {}
    distinct, rows = np.unique(values[np.isfinite(values)], return_counts=True)
    codes: dict[float, bool] = {}
    # The codes at one end may hide how far off those at the other are.
    while found := _at_start(distinct, rows) or _at_start(distinct[::-1], rows[::-1]):
        codes |= found
        kept = ~np.isin(distinct, list(found))
        distinct, rows = distinct[kept], rows[kept]
    return codes


def _has_lone_ends(values: np.ndarray) -> bool:
    """Whether none of the outermost values repeats, which shows without sorting a long column."""
    sample = values[::100]
    sample = np.unique(sample[np.isfinite(sample)])
    if len(sample) < 2 * _OUTERMOST:
        return False
    ends = np.sort(values[(values <= sample[_OUTERMOST - 1]) | (values >= sample[-_OUTERMOST])])
    ends = ends[np.isfinite(ends)]
    return all(np.diff(end).all() for end in (ends[: _OUTERMOST + 1], ends[-_OUTERMOST - 1 :]))


def _at_start(distinct: np.ndarray, rows: np.ndarray) -> dict[float, bool]:
    """The codes among the first of these values, which are in order, with the rows of each."""
    for count in range(1, min(_OUTERMOST, len(distinct)) + 1):
        outer = dict(zip(distinct[:count].tolist(), rows[:count].tolist(), strict=True))
        if rows[:count].max() > 1 and (found := _judge(outer, distinct[count:], rows[count:])):
            return found
    return {}


def _judge(outer: dict[float, int], distinct: np.ndarray, rest: np.ndarray) -> dict[float, bool]:
    """`outer` has the rows of the outermost values, and `rest` those of the `distinct` others."""
    # Zero is the commonest real value that stands apart.
    repeated = {value: rows for value, rows in outer.items() if rows > 1 and value}
    if len(distinct) < 2:  # there is no spread to compare with
        return {value: True for value in repeated if value <= -99 and _is_usual(value)}
    gap = abs(list(outer)[-1] - distinct[0])
    stray = len(distinct) // 50 + (len(distinct) >= 10)  # values at the far end
    spreads = gap / abs(distinct[-1 - stray] - distinct[0])
    nearest = distinct[:6]
    steps = gap / abs(nearest[-1] - nearest[0]) * (len(nearest) - 1)
    # The only negative values of an amount are codes, even if the amounts vary widely.
    are_only_negatives = max(outer) < 0 <= distinct[0] and len(repeated) == len(outer)
    are_usual, is_varied = all(map(_is_usual, outer)), len(distinct) >= 10
    codes = {}
    for value, rows in repeated.items():
        is_spike = rows >= 5 and is_varied and rows >= 5 * rest.mean()
        # A ceiling has values just below it, and a code has an empty stretch.
        is_apart = rows >= 5 and is_varied and steps >= 10
        if are_only_negatives and (are_usual or (steps >= 5 and all(map(_is_round, outer)))):
            codes[value] = are_usual or is_varied or (value < -9 and _is_usual(value))
        elif are_only_negatives and min(outer) == -9 and not is_varied:  # a survey's -9, -8, -1
            codes[value] = False
        elif _is_usual(value) and value > 0 and _are_prices(distinct):
            codes |= {value: False} if spreads >= 10 else {}
        elif _is_usual(value) and (spreads >= 1.5 or (is_apart and spreads >= 0.5)):
            codes[value] = bool(spreads >= 2 or (is_apart and spreads >= (1.5 if value > 0 else 1)))
        elif value < 0 and _is_round(value) and is_varied and spreads >= (1.5 if is_spike else 2):
            codes[value] = rows >= 3
        elif (
            (is_spike and spreads >= 3)
            or (value in _SOMETIMES and is_apart and spreads >= 1.5)
            or (value == 9 and rows >= 5 and steps >= 4 and spreads >= 1)
        ):
            codes[value] = False
    return codes


def _are_prices(distinct: np.ndarray) -> bool:
    """As 19.99 and 399 are, beside which 99.99 and 999 are prices too."""
    nearest = distinct[:20].tolist()
    return 2 * sum(_written(value).endswith("9") for value in nearest) > len(nearest)


def _is_usual(value: float) -> bool:
    """As 99, -9, 999.9, 998, 7777 and the ends of integer types are."""
    digits = _written(abs(value)).replace(".", "")
    is_listed = abs(value) > 9 and bool(_USUAL.fullmatch(digits))
    return is_listed or value in (-7, -8, -9) or abs(value) >= _HUGE


def _is_round(value: float) -> bool:
    """A whole number with at most two different digits before its zeros."""
    return value.is_integer() and len(set(f"{abs(value):.0f}".rstrip("0"))) <= 2


def _written(value: float) -> str:
    return repr(value).removesuffix(".0")


def _describe(taken: _Rows, doubted: _Rows, options: TableOptions) -> list[str]:
    lines = []
    for found, key in ((taken, "not_missing"), (doubted, "missing")):
        codes = {case: rows for case, rows in found.items() if rows}
        values = sorted({code for _, code in codes})
        setting = f"data.{key}=[{','.join([*getattr(options, key), *map(_written, values)])}]"
        for value in values:
            places = [
                f"{quoted(name)} ({counted(rows, 'row')})"
                for (name, code), rows in codes.items()
                if code == value
            ]
            advice = (
                f"it counts as missing, in predictions too; {setting} keeps it"
                if found is taken
                else f"if it stands for a missing value, set {setting}, which covers every column"
            )
            lines.append(
                f"{WARNING}{_written(value)} repeats far from the other values of"
                f" {joined(places, 20)}: {advice}"
            )
    return lines
