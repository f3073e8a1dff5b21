"""From rows of text to a table: finds the header, and skips what is not data."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, counted, quoted
from elmix.data.tables.limits import MAX_COLUMNS
from elmix.data.tables.names import fold
from elmix.data.tables.numbers import parse_number
from elmix.data.tables.table import MISSING, TEXT, Table
from elmix.errors import InputError

Row: TypeAlias = tuple[int, list[str]]  # a line number, and its cells

HEAD_ROWS = 100  # the header is among these
_BLOCK_ROWS = 500
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


class NoRows(InputError):
    """An empty file, or a header alone."""


def fill_table(table: Table, rows: Iterator[Row], expected: Sequence[str]) -> None:
    """`expected` are names that the header should have."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise NoRows(f"{table.label} is empty")
    refuse_too_wide(max(_width(cells) for _, cells in head), table.label)
    names, start = _find_header(table, head, expected)
    lines, columns = _collect(table, chain(head[start:], rows), names)
    keep = _data_rows(table, lines, columns, names)
    table.lines = lines[keep]
    for index in range(len(columns) * (not keep.all())):
        columns[index] = columns[index][keep]
    set_named_columns(table, names, columns)


def set_named_columns(table: Table, names: list[str], columns: list[np.ndarray]) -> None:
    """Leaves out columns with no name, which is how a data frame's index gets saved."""
    named = []
    for index, name in enumerate(names):
        if fold(name) and not re.fullmatch(r"Unnamed: \d+", name):
            named.append(index)
        elif columns[index].dtype != TEXT or (columns[index] != "").any():
            text = f"{WARNING}{table.label}: column {index + 1} has no name, and was left out"
            table.remark(f"unnamed {index}", text)
    table.set_columns([names[index] for index in named], [columns[index] for index in named])


def refuse_too_wide(columns: int, label: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{label} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}; each row should"
            " be one case, and each column one measurement"
        )


def matches(cells: Sequence[str], expected: Sequence[str]) -> int:
    return len(set(map(fold, cells)) & set(map(fold, expected)))


def _width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_number(text: str) -> bool:
    return not np.isnan(parse_number(text.strip())).all()


def _find_header(table: Table, head: list[Row], expected: Sequence[str]) -> tuple[list[str], int]:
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
    if not scores[index]:
        index = next(index for index in full if filled[index] >= usual)
        line, cells = head[index]
        if expected and 2 * sum(map(_is_number, cells)) > filled[index]:
            raise InputError(
                f"{table.label}, line {line}: found numbers where a header with"
                f" {quoted(expected[0])} was expected; name the columns of a file that has no"
                " header with data.columns"
            )
    if index:
        skipped = counted(index, "line")
        table.remark("title", f"{table.label}: skipped {skipped} of text above the header")
    # Some programs write the header as a comment.
    names = list(head[index][1])
    if names[0].startswith("# ") and fold(names[0]) not in wanted:
        names[0] = names[0][2:]
    return names, index + 1


def _name_headerless(table: Table, head: list[Row], start: int) -> tuple[list[str], int]:
    names = table.options.columns
    widest = max(_width(cells) for _, cells in head[start:])
    longest = max(len(cells) for _, cells in head[start:])
    if longest == len(names) - len(table.optional):
        names = [name for name in names if not matches([name], table.optional)]
    if not widest <= len(names) <= longest:
        raise InputError(
            f"data.columns names {counted(len(names), 'column')}, but {table.label} has {widest}"
        )
    line, first = head[start]
    below = [cells for _, cells in head[start + 1 :]]
    is_words = not any(_is_number(cell) or fold(cell) in MISSING for cell in first[:widest])
    if is_words and below and all(any(map(_is_number, cells)) for cells in below[:5]):
        text = f"{WARNING}{table.label}, line {line}: data.columns replaces the file's own header"
        table.remark("header", text)
        start += 1
    elif start:
        table.remark("title", f"{table.label}: skipped {counted(start, 'line')} above the data")
    return names, start


def _collect(
    table: Table, rows: Iterator[Row], names: list[str]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Line numbers and columns. Blocks keep the cells from all being Python objects at once."""
    width, named = len(names), _width(names)
    lines: list[int] = []
    blocks: list[list[np.ndarray]] = [[] for _ in names]
    short = []
    is_full = True
    while is_full:
        flat: list[str] = []  # keeping each row's own list would busy the garbage collector
        for line, cells in islice(rows, _BLOCK_ROWS):
            if len(cells) != width:
                if _width(cells) > width:
                    raise InputError(
                        f"{table.label}, line {line}: {_width(cells)} cells for {width} columns;"
                        " put quotes around a value that holds the delimiter, or set"
                        " data.delimiter"
                    )
                if 1 < len(cells) < named:
                    short.append(line)
                cells = [*cells, *[""] * width][:width]
            lines.append(line)
            flat += map(str.strip, cells)
        for index, parts in enumerate(blocks):
            parts.append(np.array(flat[index::width], TEXT))
        is_full = len(flat) == _BLOCK_ROWS * width
        heartbeat.beat()
    if short:
        table.remark(
            "short",
            f"{WARNING}{table.label}, line {short[0]}: fewer cells than columns"
            f" ({counted(len(short), 'such row')}); the last columns counted as missing",
        )
    return np.array(lines, np.int64), [np.concatenate(blocks.pop(0)) for _ in names]


def _data_rows(
    table: Table, lines: np.ndarray, columns: list[np.ndarray], names: list[str]
) -> np.ndarray:
    """False for a header that joined files repeat, a row of units, closing notes and totals."""
    keep = np.ones(len(lines), bool)
    last = _width(names) - 1
    for row in np.flatnonzero(columns[last] == names[last].strip()).tolist():
        keep[row] = any(fold(c[row]) != fold(n) for c, n in zip(columns, names, strict=True))
    if len(lines) > 2:
        measured = [c[0] for c in columns if _is_number(c[1]) and _is_number(c[2])]
        words = [cell for cell in measured if fold(cell) not in table.markers]
        keep[0] &= len(words) < 2 or any(map(_is_number, measured))
    for row in reversed(range(1, len(lines))):
        first, *rest = (column[row] for column in columns)
        is_note = len(rest) > 1 and not any(rest) and not _is_number(first)
        is_total = _TOTAL.fullmatch(first) and (columns[0] == first).sum() == 1
        if not ((is_note and (columns[0] == first).sum() == 1) or is_total):
            break
        keep[row] = False
    if not keep.all():
        table.remark(
            "not data",
            f"{WARNING}{table.label}, line {lines[keep.argmin()]}: skipped units, a repeated"
            f" header, a total or a note ({counted(int((~keep).sum()), 'such line')})",
        )
    return keep
