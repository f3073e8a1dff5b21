"""Delimited text: its encoding and its delimiter, and then its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from elmix.core.text import WARNING
from elmix.errors import InputError
from elmix.tables.read.cells import Texts
from elmix.tables.read.charsets import find_encoding, first_word_beyond_ascii
from elmix.tables.read.fast_csv import read_columns
from elmix.tables.read.formats import READABLE
from elmix.tables.read.header import HEAD_ROWS, Row, matches
from elmix.tables.read.layout import cells_at, fill_table
from elmix.tables.read.table import Column, Table

# On a tie the earlier wins: commas also occur inside numbers.
_DELIMITERS = "\t;|,"
# Lines whose quotes all enclose whole cells, with any quote inside doubled, or escaped.
_DOUBLED, _ESCAPED = (
    re.compile(rf'(?:[^"]++|(?<![^ \t;|,])"(?:{inside})*+"(?![^\s;|,]))*+')
    for inside in (r'[^"]++|""', r'\\"|[^"]')
)


def fill_from_text(table: Table, data: bytes, expected: Sequence[str]) -> None:
    if b"\0" in data[:4096].replace(b"\0", b"", 8) and not _is_wide_text(data):
        raise InputError(f"{table.label} is not a table; use {READABLE}")
    encoding, guessed = find_encoding(data, table.options.encoding, expected, table.label)
    if guessed:
        table.remark(
            "encoding",
            f"{WARNING}{table.label} is not Unicode, and was read as {encoding}; if its letters"
            " look wrong, set data.encoding",
            first_word_beyond_ascii(data, encoding),
        )

    def lines() -> Iterator[str]:
        text = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
        return text if table.has_first_rules else map(_with_doubled_quotes, text)

    head = list(islice((line for line in lines() if line.strip()), HEAD_ROWS))
    delimiter = _find_delimiter(head, table.options.delimiter, expected)
    if delimiter in ", ":
        table.usual_decimal = "."

    def as_written(columns: Sequence[Column]) -> list[np.ndarray]:
        """With their padding, unless keeping that would change how a row is divided."""
        trimmed = [column.text for column in columns]
        try:
            rows = _rows(lines(), delimiter, table.label, trim=delimiter == " ")
            padded = cells_at(rows, table, columns)
        except InputError:
            return trimmed
        return [
            np.where([a.strip() == b for a, b in zip(wide, bare, strict=True)], wide, bare)
            for wide, bare in zip(padded, trimmed, strict=True)
        ]

    def read_rest(line: int, width: int) -> list[Texts]:
        utf8 = data if encoding in ("utf-8", "utf-8-sig") else data.decode(encoding).encode()
        return read_columns(utf8, delimiter, line, width)

    table.read_as_written = as_written
    fill_table(table, _rows(lines(), delimiter, table.label), expected, read_rest)


def _with_doubled_quotes(line: str) -> str:
    """R's write.table puts a backslash before a quote inside a cell."""
    is_escaped = '\\"' in line and _ESCAPED.fullmatch(line) and not _DOUBLED.fullmatch(line)
    return line.replace('\\"', '""') if is_escaped else line


def _rows(lines: Iterator[str], delimiter: str, label: str, trim: bool = True) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line if '"' in line else line.replace("\t", " ") for line in lines)
        lines = (line.strip(" \r\n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=trim)
    line, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > line:
                _refuse_open_quote(cells, delimiter, width, f"{label}, line {line}")
            if line > 1 or not _declared_delimiter(delimiter.join(cells)):
                yield line, cells
            line, width = reader.line_num + 1, len(cells) or width
    except csv.Error as error:
        raise InputError(f"{label}, line {line}: {error}; is a quote left open?") from None


def _is_wide_text(data: bytes) -> bool:
    """Whether the zero bytes are those of UTF-16 or UTF-32."""
    return any(
        re.fullmatch(r"[^\x00-\x08]*", text := data[:4096].decode(encoding, "ignore"))
        and re.search(r"[,;\t|\n]", text)
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    )


def _refuse_open_quote(cells: list[str], delimiter: str, width: int, place: str) -> None:
    """A cell may span lines, but one whose lines are all as wide as a row has swallowed rows.

    `width` is that of the row before.
    """
    for index, cell in enumerate(cells):
        *lines, last = re.split(r"\r\n?|\n", cell)
        if lines:
            widths = [index + lines[0].count(delimiter)]
            widths += [line.count(delimiter) for line in lines[1:] if line]
            if last or index + 1 < len(cells):
                widths.append(last.count(delimiter) + len(cells) - index - 1)
            is_chance = len(cells) == width != widths[0] + 1
            if len(widths) > 1 and len(set(widths)) == 1 and delimiter in cell and not is_chance:
                raise InputError(f"{place}: a quote opens here and runs over the next rows")


def _declared_delimiter(line: str) -> str | None:
    found = re.fullmatch(r'"?sep=(.)"?[,;\t]*', line.strip("\r\n"), re.IGNORECASE)
    return found[1] if found else None


def _find_delimiter(head: list[str], given: str | None, expected: Sequence[str]) -> str:
    if given and any(given in line for line in head):
        return given
    if head and (declared := _declared_delimiter(head[0])):
        return declared

    def fit(delimiter: str) -> tuple[bool, int]:
        """Whether it sets an expected name apart, and how many rows it gives the same width."""
        try:
            rows = list(csv.reader(head, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            rows = [line.split(delimiter) for line in head]
        rows = [cells for cells in rows if len(cells) > 1]
        widths = Counter(map(len, rows))
        return any(matches(cells, expected) for cells in rows[:20]), max(widths.values(), default=0)

    best, (named, rows) = max(((d, fit(d)) for d in _DELIMITERS), key=lambda pair: pair[1])
    if named:
        return best
    if head and matches(head[:1], expected):
        return "\t"  # one column, whose commas are decimal marks
    named, spaced = fit(" ")
    is_spaced = 2 * spaced > len(head) or (named and spaced > rows)
    return " " if is_spaced and 2 * rows <= len(head) else best
