"""xlsx workbooks: one sheet, or one sheet for each site."""

import datetime
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, repeat
from typing import Any

import numpy as np

from elmix.core.text import WARNING, listing, quoted
from elmix.errors import InputError
from elmix.tables.read.cells import Texts, cell_text
from elmix.tables.read.formats import DAMAGE, refuse_too_large
from elmix.tables.read.header import HEAD_ROWS, Row, header_of_several_rows, matches
from elmix.tables.read.layout import cells_at, fill_table
from elmix.tables.read.limits import CELL_BYTES
from elmix.tables.read.sheet_xml import check_formulas, fill_merged_cells
from elmix.tables.read.table import Column, Table

SHEET = "sheet"  # asking for this column, as `data.site` does, joins the sheets


@dataclass
class _Book:
    sheets: dict[str, Any]
    label: str
    size: int = 0  # of the cells read so far; a small file can repeat a long text, or many gaps

    def rows(self, title: str, width: int = 0) -> Iterator[Row]:
        """Those that hold anything, padded to `width`."""
        for line, cells in self._read(title, cell_text, values_only=True):
            self.size += max(CELL_BYTES * max(len(cells), width), sum(map(len, cells)))
            refuse_too_large(self.size, self.label)
            if any(cells):
                yield line, cells + [""] * (width - len(cells))

    def rows_as_shown(self, title: str) -> Iterator[Row]:
        return self._read(title, _as_shown, values_only=False)

    def _read(self, title: str, text: Callable[[Any], str], values_only: bool) -> Iterator[Row]:
        sheet = self.sheets[title]
        with _refusing_damage(self.label):
            sheet.reset_dimensions()  # some programs record a wrong size
            for line, row in enumerate(sheet.iter_rows(values_only=values_only), start=1):
                if row:
                    yield line, ["" if cell is None else text(cell) for cell in row]


def fill_from_workbook(table: Table, data: bytes, expected: Sequence[str]) -> None:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"reading {table.label} needs openpyxl: pip install openpyxl") from None
    table.usual_decimal = "."
    with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
        with _refusing_damage(table.label):
            opened = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        book = _Book({sheet.title: sheet for sheet in opened.worksheets}, table.label)
        heads = {title: list(islice(book.rows(title), HEAD_ROWS)) for title in book.sheets}
        by_sheet = bool(matches([SHEET], expected)) and not any(
            _has(head, SHEET, expected) for head in heads.values()
        )
        titles = _choose_sheets(table, heads, expected, by_sheet)
        if not by_sheet:
            _fill_from_sheet(table, book, titles[0], heads[titles[0]], expected)
            return
        parts = {}
        for title in titles:
            label = f"{table.label}, sheet {quoted(title)}"
            parts[title] = replace(table, label=label, columns={}, remarks={})
            _fill_from_sheet(parts[title], book, title, heads[title], expected)
    _join(table, _sheets_of_sites(table, book, parts))


def _sheets_of_sites(table: Table, book: _Book, parts: dict[str, Table]) -> dict[str, Table]:
    """Without hidden sheets, templates, and codebooks or summaries that mention the target."""
    uses = Counter(key for part in parts.values() for key in part.columns)
    tests: dict[str, Callable[[str], bool]] = {
        "are hidden": lambda title: book.sheets[title].sheet_state != "visible",
        "have no rows": lambda title: not len(parts[title]),
        "have other columns": lambda title: sum(uses[key] > 1 for key in parts[title].columns) < 2,
    }
    for reason, test in tests.items():
        if 0 < len(titles := list(filter(test, parts))) < len(parts):
            text = f"left out the sheets that {reason}: {listing(titles)}"
            table.remark(f"sheets {reason}", f"{WARNING}{table.label}: {text}")
            parts = {title: part for title, part in parts.items() if title not in titles}
    return parts


@contextmanager
def _refusing_damage(label: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*DAMAGE, LookupError, SyntaxError, ValueError, TypeError):
        raise InputError(f"{label} is not a whole xlsx workbook") from None


def _has(head: list[Row], name: str, expected: Sequence[str]) -> bool:
    names, *_ = header_of_several_rows(head, expected) or ([], 0, 0)
    return any(matches(cells, [name]) for cells in [names, *(cells for _, cells in head)])


def _choose_sheets(
    table: Table, heads: dict[str, list[Row]], expected: Sequence[str], by_sheet: bool
) -> list[str]:
    titles = [title for title, head in heads.items() if head]
    if table.options.sheet in heads:
        return [table.options.sheet]
    if len(titles) <= 1:
        return (titles or list(heads))[:1]
    fitting = [title for title in titles if expected and _has(heads[title], expected[0], expected)]
    if table.options.sheet is not None or not fitting or (len(fitting) > 1 and not by_sheet):
        raise InputError(
            f"data.sheet: choose one of the sheets of {table.label}: {listing(titles)}"
            + f"; or, if each sheet is a site, train with data.site={SHEET}" * (len(fitting) > 1)
        )
    if not by_sheet:
        table.remark("sheet", f"{table.label}: read the sheet {quoted(fitting[0])}")
    elif others := [title for title in titles if title not in fitting]:
        text = f"left out the sheets that have no {quoted(expected[0])}: {listing(others)}"
        table.remark("sheet", f"{WARNING}{table.label}: {text}")
    return fitting


def _fill_from_sheet(
    table: Table, book: _Book, title: str, head: list[Row], expected: Sequence[str]
) -> None:
    width = max((len(cells) for _, cells in head), default=0)
    rows = book.rows(title, width)
    fill_table(table, _with_gaps(rows, width) if table.keeps_empty_rows else rows, expected)
    table.read_as_written = lambda columns: cells_at(book.rows_as_shown(title), table, columns)
    if table.has_fourth_rules:
        with _refusing_damage(table.label), book.sheets[title]._get_source() as source:
            xml = source.read()
        fill_merged_cells(table, xml)
        dropped = getattr(table.options, "drop", ())
        check_formulas(table, xml, [name for name in expected if name not in dropped])


def _with_gaps(rows: Iterator[Row], width: int) -> Iterator[Row]:
    """A sheet does not save its empty rows, so only those between others are known."""
    after = 1
    for line, cells in rows:
        refuse_too_large(CELL_BYTES * width * line, "the sheet")
        yield from zip(range(after, line), repeat([""] * width))
        yield line, cells
        after = line + 1


def _join(table: Table, parts: dict[str, Table]) -> None:
    """One table of all the sheets' rows, with a column of their titles."""
    names = {key: column.name for part in parts.values() for key, column in part.columns.items()}
    for part in parts.values():
        for topic, remark in part.remarks.items():
            table.remarks.setdefault(topic, remark)
    for key, name in names.items():
        if lacking := [title for title, part in parts.items() if key not in part.columns]:
            text = f"column {quoted(name)} counted as missing in the sheets {listing(lacking)}"
            table.remark(f"lacking {key}", f"{WARNING}{table.label}: {text}, which lack it")

    def joined(key: str, read: Callable[[Column], Any]) -> np.ndarray:
        pieces = [
            read(part.columns[key]) if key in part.columns else [""] * len(part)
            for part in parts.values()
        ]
        return np.concatenate([np.asarray(piece, object) for piece in pieces])

    def as_written(column: Column) -> np.ndarray:
        if column.position == len(names):
            return column.cells
        key = list(names)[column.position]
        return joined(key, lambda own: own.table.read_as_written([own])[0])

    table.lines = np.concatenate([part.lines for part in parts.values()])
    table.sheets = np.repeat(np.array(list(parts), object), [len(p) for p in parts.values()])
    table.read_as_written = lambda columns: list(map(as_written, columns))
    cells = [*(joined(key, lambda column: column.text) for key in names), table.sheets]
    table.set_columns([*names.values(), SHEET], list(map(Texts.of, cells)))


def _as_shown(cell: Any) -> str:
    """The whole value, with the leading zeros or the per cent sign that its format adds."""
    value, style = cell.value, cell.number_format or ""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and "h" not in style.lower():
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int | float) and re.fullmatch(r"[0#.,]+%", style):
        return f"{100 * value:.15g}%"
    if isinstance(value, int) and re.fullmatch(r"0+", style):
        return str(value).zfill(len(style))
    return str(value)
