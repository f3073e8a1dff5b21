"""Which of a file's first rows name its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from elmix.core.text import WARNING, counted, quoted
from elmix.errors import InputError
from elmix.tables.read.markers import MISSING
from elmix.tables.read.names import fold
from elmix.tables.read.numbers import STATUS, parse_number
from elmix.tables.read.table import Table

Row: TypeAlias = tuple[int, list[str]]  # a line number, and its cells

HEAD_ROWS = 100  # the header is among these
_CENSORED = re.compile(r"[<>≤≥]=? ?([-+.,]?\d.*|L?LO[DQ]|M?DL)", re.IGNORECASE)
_YEAR = re.compile(r"(19|20)\d\d")


def matches(cells: Sequence[str], expected: Sequence[str]) -> int:
    return len(set(map(fold, cells)) & set(map(fold, expected)))


def used_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def is_number(text: str) -> bool:
    return not np.isnan(parse_number(text.strip())).all()


def is_measurement(text: str) -> bool:
    """A number, or a bound on one such as "<0.5"."""
    return is_number(text) or bool(_CENSORED.fullmatch(text))


def find_header(table: Table, head: list[Row], expected: Sequence[str]) -> tuple[list[str], int]:
    """The names of the columns, and the index of the first row of data."""
    given = table.options.columns
    filled = [_filled(cells) for _, cells in head]
    usual = Counter(filled).most_common(1)[0][0]
    full = [index for index, count in enumerate(filled) if 2 * count > usual]
    wanted = set(map(fold, [*expected, *given]))
    scores = {index: len(wanted.intersection(map(fold, head[index][1]))) for index in full}
    index = max(full, key=lambda index: (scores[index], filled[index]))
    if given and 2 * scores[index] <= min(len(given), filled[index]):
        return _name_headerless(table, head, full[0])
    names, upper, lower = header_of_several_rows(head, [*expected, *given]) or ([], 0, 0)
    score = len(wanted.intersection(map(fold, names)))
    is_among = upper <= index <= lower or (not score and upper <= full[0])
    is_better = score > scores[index] or (score == scores[index] and is_among)
    if names and is_better and not table.has_first_rules:
        lines = f"lines {head[upper][0]} {'and' if lower == upper + 1 else 'to'} {head[lower][0]}"
        table.remark("two rows", f"{table.label}: joined {lines} into one header")
        _remark_on_title(table, upper)
        return names, lower + 1
    if not scores[index]:
        index = next(index for index in full if filled[index] >= usual)
        line, cells = head[index]
        if expected and 2 * sum(map(is_number, cells)) > filled[index]:
            raise InputError(
                f"{table.label}, line {line}: found numbers where a header with"
                f" {quoted(expected[0])} was expected; name the columns of a file that has no"
                " header with data.columns"
            )
    _remark_on_title(table, index)
    # Some programs write the header as a comment.
    names = list(head[index][1])
    if names[0].startswith("# ") and fold(names[0]) not in wanted:
        names[0] = names[0][2:]
    return _name_extra_cells(table, names, head[index + 1 :]), index + 1


def _remark_on_title(table: Table, lines: int) -> None:
    if lines:
        skipped = counted(lines, "line")
        table.remark("title", f"{table.label}: skipped {skipped} of text above the header")


def _name_headerless(table: Table, head: list[Row], start: int) -> tuple[list[str], int]:
    names = table.options.columns
    widest = max(used_width(cells) for _, cells in head[start:])
    longest = max(len(cells) for _, cells in head[start:])
    if longest == len(names) - len(table.optional):
        names = [name for name in names if not matches([name], table.optional)]
    if not widest <= len(names) <= longest:
        raise InputError(
            f"data.columns names {counted(len(names), 'column')}, but {table.label} has {widest}"
        )
    line, first = head[start]
    below = [cells for _, cells in head[start + 1 :]]
    is_words = not any(is_number(cell) or fold(cell) in MISSING for cell in first[:widest])
    if is_words and below and all(any(map(is_number, cells)) for cells in below[:5]):
        text = f"{WARNING}{table.label}, line {line}: data.columns replaces the file's own header"
        table.remark("header", text)
        start += 1
    elif start:
        table.remark("title", f"{table.label}: skipped {counted(start, 'line')} above the data")
    return names, start


def _name_extra_cells(table: Table, names: list[str], below: list[Row]) -> list[str]:
    """The names for rows that are wider than their header."""
    rows = [cells for _, cells in below]
    widest, given = max(map(used_width, rows), default=0), table.options.columns
    if widest <= len(names):
        return names
    if widest == len(given):
        return given
    # R's write.table starts each row with its name, and gives that column no cell in the header.
    is_shifted = all(len(cells) == len(names) + 1 for cells in rows)
    is_shifted &= not all(STATUS.fullmatch(cells[-1].strip()) for cells in rows)
    if is_shifted and len({cells[0] for cells in rows}) == len(rows):
        table.remark(
            "unnamed 0",
            f"{WARNING}{table.label}: the header is one cell short, so each row's first cell was"
            " taken for a row name, as R writes it, and left out",
        )
        return ["", *names]
    return names


def header_of_several_rows(
    head: list[Row], expected: Sequence[str]
) -> tuple[list[str], int, int] | None:
    """The names, and the indices of their first and last row, where no row names every column."""
    wanted = set(map(fold, expected))
    for first in range(len(head) - 2):
        names, last = head[first][1], first
        while last + 2 < len(head) and (joined := _join_with_row(names, head, last + 1, wanted)):
            names, last = joined, last + 1
            if index_names := _with_index_names(names, head[last + 1][1]):
                names, last = index_names, last + 1
        if last > first and not _repeats(names):
            return names, first, last
    return None


def _join_with_row(upper: list[str], head: list[Row], index: int, wanted: set[str]) -> list[str]:
    """The names that `upper` and this row make together, or none if they do not belong together."""
    lower = head[index][1]
    width = max(len(upper), len(lower))
    if not _has_gaps(upper, width):
        return []
    upper, lower = (
        [cell.strip() for cell in cells] + [""] * (width - len(cells)) for cells in (upper, lower)
    )
    below = [cells for _, cells in head[index + 1 : index + 6]]
    return _join_rows(upper, lower, wanted) if _are_two_rows(upper, lower, below, wanted) else []


def _with_index_names(names: list[str], cells: list[str]) -> list[str]:
    """Under a header of several rows, pandas gives the names of its index a row of their own."""
    count = used_width(cells)
    is_index = count < used_width(names) and not any(names[:count])
    return cells[:count] + names[count:] if is_index and not any(map(is_number, cells)) else []


def _repeats(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return len(set(filled)) < len(filled)


def _has_gaps(cells: list[str], width: int) -> bool:
    return _filled(cells) < width or _repeats(cells)


def _are_two_rows(
    upper: list[str], lower: list[str], below: list[list[str]], wanted: set[str]
) -> bool:
    # Years may be names, and so may the numbers of visits, which recur under every group.
    uses = Counter(lower)
    named = (cell for cell in lower if not (cell.isdecimal() and uses[cell] > 1))
    if any(is_measurement(cell) and not _YEAR.fullmatch(cell) for cell in (*upper, *named)):
        return False
    pairs = list(zip(upper, lower, strict=True))
    alone = [index for index, (top, bottom) in enumerate(pairs) if top and not bottom]
    if alone == [0] and fold(upper[0]) not in wanted:
        alone = []  # a title, above the column of a data frame's index
    first = next(index for index, cell in enumerate(upper) if cell)
    spans = _repeats(upper) or any(bottom and not top for top, bottom in pairs[first:])
    names_numbers = any(
        fold(cell) not in MISSING
        and (not is_number(cell) or (alone and _repeats(lower)))
        and any(is_number(cells[index]) for cells in below if index < len(cells))
        for index, cell in enumerate(lower)
    )
    return spans and bool(alone or _repeats(lower)) and names_numbers


def _join_rows(upper: list[str], lower: list[str], wanted: set[str]) -> list[str]:
    """A merged cell is written once or repeated. A name that the user gave is preferred."""
    groups = upper[:1]
    for cell in upper[1:]:
        groups.append(cell or groups[-1])
    in_group = Counter(
        group for group, top, bottom in zip(groups, upper, lower, strict=True) if top or bottom
    )
    uses, tops = Counter(lower), Counter(upper)
    names = []
    for group, top, bottom in zip(groups, upper, lower, strict=True):
        both = f"{group} {bottom}".strip() if bottom else top
        short = bottom if uses[bottom] == 1 else ""
        usual = top if top and in_group[group] == 1 else short or both  # the first is over a unit
        known = (name for name in (both, short, top * (tops[top] == 1)) if fold(name) in wanted)
        names.append(next(known, usual))
    return names
