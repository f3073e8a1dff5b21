"""From rows of text to a table, without the rows and cells that are not data."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from elmix.core.cell_errors import CellError
from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, counted, quoted
from elmix.errors import InputError
from elmix.tables.read.cells import Cells, Coded, Texts
from elmix.tables.read.dates import parse_date
from elmix.tables.read.header import (
    HEAD_ROWS,
    Row,
    find_header,
    is_measurement,
    is_number,
    used_width,
)
from elmix.tables.read.limits import MAX_COLUMNS
from elmix.tables.read.names import fold
from elmix.tables.read.table import Column, Table

_BLOCK_ROWS = 500
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_NOTE = re.compile(r"(sources?|notes?|quelle) ?:.*|[*#†‡§¹²³]+ ?[^\W\d].*", re.IGNORECASE)
_MOST_UNIT_ROWS = 3  # a survey's export has the questions, and then their identifiers


class NoRows(InputError):
    """An empty file, or a header alone."""


def fill_table(
    table: Table,
    rows: Iterator[Row],
    expected: Sequence[str],
    read_rest: Callable[[int, int], list[Texts]] | None = None,
) -> None:
    """`expected` are names that the header should have.

    For a long table, `read_rest` gets the first line of data and the width, and may give the
    columns, with one row for each line.
    """
    empty: list[Row] = []
    rows = _filled(rows, empty.append if table.keeps_empty_rows else lambda row: None)
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise NoRows(f"{table.label} is empty")
    refuse_too_wide(max(used_width(cells) for _, cells in head), table.label)
    names, start = find_header(table, head, expected)
    is_long, short = start < len(head) == HEAD_ROWS, list[int]()
    columns = read_rest(head[start][0], len(names)) if read_rest and is_long else []
    is_row = np.asarray(sum(column.sizes() > 0 for column in columns), bool)
    # Arrow does not tell a row of empty cells from a blank line.
    if columns and (is_row.all() or not table.keeps_empty_rows):
        lines = head[start][0] + np.flatnonzero(is_row)
        columns = [column.where(is_row) for column in columns]
    else:
        trim = _trimmer(table, len(names), head[start:])
        lines, columns, short = _collect(chain(head[start:], rows), names, trim)
    keep = _data_rows(table, columns, names)
    if short and not table.has_first_rules:
        keep[_sentences(columns, short)] = False
    if not keep.all():
        table.remark(
            "not data",
            f"{WARNING}{table.label}, line {lines[keep.argmin()]}: skipped units, a repeated"
            f" header, a total or a note ({counted(int((~keep).sum()), 'such line')})",
        )
    if short := [lines[row] for row in short if keep[row]]:
        table.remark(
            "short",
            f"{WARNING}{table.label}, line {short[0]}: fewer cells than columns"
            f" ({counted(len(short), 'such row')}); the last columns counted as missing",
        )
    table.lines, columns = lines[keep], [column.where(keep) for column in columns]
    if empty:
        header = head[start - 1][0] if start else 0
        added = _empty_rows(empty, len(names), table.lines, [header, *lines[~keep].tolist()])
        order = np.argsort(both := np.r_[table.lines, added].astype(np.int64))
        rows_at = pa.array(order, mask=order >= len(table))
        table.lines = both[order]
        columns = [Texts(column.array.take(rows_at).fill_null("")) for column in columns]
    set_named_columns(table, names, columns)


def _filled(rows: Iterator[Row], take_empty: Callable[[Row], None]) -> Iterator[Row]:
    for row in rows:
        if any(map(str.strip, row[1])):
            yield row
        else:
            take_empty(row)


def _empty_rows(empty: list[Row], width: int, data: np.ndarray, others: list[int]) -> list[int]:
    """The lines of those that are rows of data. `others` are the header's and the skipped ones.

    A blank line is no row, except above another in a table of one column. Nor is the space
    above a closing note.
    """
    last = data[-1] if len(data) else others[0]
    return [
        line
        for line, cells in empty
        if line > others[0]
        and (len(cells) > 1 or (width == 1 and (cells or line < last)))
        and (line < last or others[-1] <= last)
    ]


def set_named_columns(table: Table, names: list[str], columns: Sequence[Cells]) -> None:
    """Leaves out columns with no name, which is how a data frame's index gets saved."""
    named = []
    for index, name in enumerate(names):
        if fold(name) and not re.fullmatch(r"Unnamed: \d+", name):
            named.append(index)
        elif not _is_empty(columns[index]):
            text = f"{WARNING}{table.label}: column {index + 1} has no name, and was left out"
            table.remark(f"unnamed {index}", text)
    table.set_columns([names[i] for i in named], [columns[i] for i in named], named)


def _is_empty(cells: Cells) -> bool:
    texts = cells.texts if isinstance(cells, Coded) else cells
    return isinstance(texts, Texts) and not texts.sizes().any()


def refuse_too_wide(columns: int, label: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{label} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}; each row should"
            " be one case, and each column one measurement"
        )


def cells_at(rows: Iterator[Row], table: Table, columns: Sequence[Column]) -> list[np.ndarray]:
    """The cells of `columns`, from another pass over the rows that made `table`."""
    row_of = {line: row for row, line in enumerate(table.lines.tolist())}
    found = [np.full(len(table), "", object) for _ in columns]
    for line, cells in rows:
        for column, own in zip(columns, found, strict=True):
            if line in row_of and column.position < len(cells):
                own[row_of[line]] = cells[column.position]
    return found


def _trimmer(table: Table, width: int, head: list[Row]) -> Callable[[int, list[str]], None]:
    """What is done about a row with too many cells. Only a remark after its numbers can go."""

    def is_value(cell: str) -> bool:
        return is_number(cell) or fold(cell) in table.blanks

    @cache
    def measured() -> list[int]:
        rows = [cells for _, cells in head if len(cells) >= width]
        return [i for i in range(width) if 2 * sum(is_value(row[i]) for row in rows) > len(rows)]

    def trim(line: int, cells: list[str]) -> None:
        place = f"{table.label}, line {line}"
        extra = next(cell.strip() for cell in cells[width:] if cell.strip())
        # A delimiter inside a value would have pushed other cells out of their columns.
        is_in_place = width - 1 in measured() and all(is_value(cells[i]) for i in measured())
        is_remark = " ".join(cells[width:]).lstrip(" ([*#†‡§")[:1].isalpha()
        if not (is_in_place and is_remark and not is_value(extra)):
            raise CellError(
                f"{place}: {used_width(cells)} cells for {width} columns, with {quoted(extra)} left"
                " over; put quotes around a value that holds the delimiter, name every column in"
                " the header, or set data.delimiter",
                extra,
            )
        text = f"{WARNING}{place}: words after the last column were left out, from this line on"
        table.remark("trailing", text, extra)

    return trim


def _collect(
    rows: Iterator[Row], names: list[str], trim: Callable[[int, list[str]], None]
) -> tuple[np.ndarray, list[Texts], list[int]]:
    """Line numbers, columns and short rows. Blocks keep few cells as Python objects at once."""
    width, named = len(names), used_width(names)
    lines: list[int] = []
    blocks: list[list[pa.Array]] = [[] for _ in names]
    short = []
    is_full = True
    while is_full:
        flat: list[str] = []  # keeping each row's own list would busy the garbage collector
        for line, cells in islice(rows, _BLOCK_ROWS):
            if len(cells) != width:
                if used_width(cells) > width:
                    trim(line, cells)
                if 1 < len(cells) < named:
                    short.append(len(lines))
                cells = [*cells, *[""] * width][:width]
            lines.append(line)
            flat += map(str.strip, cells)
        for index, parts in enumerate(blocks):
            parts.append(pa.array(flat[index::width], pa.string()))
        is_full = len(flat) == _BLOCK_ROWS * width
        heartbeat.beat()
    return np.array(lines, np.int64), [Texts(pa.chunked_array(parts)) for parts in blocks], short


def _data_rows(table: Table, columns: list[Texts], names: list[str]) -> np.ndarray:
    """False for a header that joined files repeat, a row of units, closing notes and totals."""
    keep = np.ones(len(columns[0]), bool)
    last = used_width(names) - 1
    for row in np.flatnonzero(columns[last].equal(names[last].strip())).tolist():
        keep[row] = any(fold(c[row]) != fold(n) for c, n in zip(columns, names, strict=True))
    keep[: _count_unit_rows(table, columns)] = False
    for row in reversed(range(1, len(keep))):
        first, *rest = (column[row] for column in columns)
        is_note = len(rest) > 1 and not any(rest) and not is_number(first)
        is_short = rest and not rest[-1] and not table.has_first_rules
        if is_short and first[:1].isalpha() and is_number(columns[0][row - 1]):
            is_note |= not any(map(is_number, rest))  # its words were divided at the spaces
        is_note |= bool(is_short and _NOTE.fullmatch(first) and not any(rest[2:]))
        if not ((is_note or _TOTAL.fullmatch(first)) and columns[0].equal(first).sum() == 1):
            break
        keep[row] = False
    return keep


def _sentences(columns: list[Texts], short: list[int]) -> list[int]:
    """Of the short rows, those that start with two words where the table has numbers."""
    head = range(min(HEAD_ROWS, len(columns[0])))
    if not all(2 * sum(is_number(c[row]) for row in head) > len(head) for c in columns[:2]):
        return []
    return [row for row in short if all(c[row].rstrip(":,").isalpha() for c in columns[:2])]


def _count_unit_rows(table: Table, columns: list[Texts]) -> int:
    """How many rows of units or labels come first."""
    most = min(1 if table.has_first_rules else _MOST_UNIT_ROWS, len(columns[0]) - 2)
    for start in range(1, most + 1):
        if all(_has_units(table, columns, row, start) for row in range(start)):
            return start
    return 0


def _has_units(table: Table, columns: list[Texts], row: int, start: int) -> bool:
    """Words above the numbers from `start` on, and nothing that only a row of data would have."""
    is_data = is_number if table.has_first_rules else is_measurement
    words: list[Texts] = []
    others: list[Texts] = []
    for column in columns:
        if fold(column[row]) not in table.markers:
            is_measured = is_number(column[start]) and is_number(column[start + 1])
            if (is_measured or start > 1) and is_data(column[row]):
                return False
            (words if is_measured else others).append(column)
    return len(words) >= 2 and not any(
        column.equal(column[row])[start:].any() or not np.isnan(parse_date(column[row])).all()
        for column in ([] if table.has_first_rules else others)
    )
