"""What a sheet's XML says that openpyxl's quick reader does not: merged cells, and formulas."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from elmix.core.text import WARNING, quoted
from elmix.errors import InputError
from elmix.tables.read.cells import Texts
from elmix.tables.read.header import matches
from elmix.tables.read.table import Column, Table

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]+(\d{1,7})"')
# A formula whose saved result is an empty text has the type "str".
_UNSAVED = re.compile(
    rb'<c r="([A-Z]{1,3})(\d{1,7})"(?![^>]*t="str")[^>]*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def fill_merged_cells(table: Table, xml: bytes) -> None:
    """A cell that is merged downwards holds for each of its rows."""
    sources: dict[int, np.ndarray] = {}  # by position, the row that each row reads
    for letters, first, last in _MERGED.findall(xml):
        start, end = table.lines.searchsorted([int(first), int(last) + 1])
        if end - start > 1 and table.lines[start] == int(first):
            sources.setdefault(_position(letters), np.arange(len(table)))[start:end] = start
    for key, column in table.columns.items():
        if (rows := sources.get(column.position)) is not None:
            table.columns[key] = replace(column, held=Texts.of(column.text[rows]))
    unfilled = table.read_as_written

    def filled(columns: Sequence[Column]) -> list[np.ndarray]:
        pairs = zip(columns, unfilled(columns), strict=True)
        return [cells[sources.get(column.position, slice(None))] for column, cells in pairs]

    table.read_as_written = filled


def check_formulas(table: Table, xml: bytes, needed: Sequence[str]) -> None:
    """A program that writes formulas may leave it to a spreadsheet to work them out."""
    lines: dict[int, list[int]] = {}
    for letters, line in _UNSAVED.findall(xml) if b"<f" in xml else ():
        lines.setdefault(_position(letters), []).append(int(line))
    for column in table.columns.values():
        if len(rows := np.flatnonzero(np.isin(table.lines, lines.get(column.position, [])))):
            text = (
                f"{table.where(rows[0])}: column {quoted(column.name)} has formulas with no saved"
                " values, which read as blank; open the workbook in a spreadsheet and save it again"
            )
            if len(rows) == len(table) and matches([column.name], needed):
                raise InputError(text)
            table.remark(f"formulas {column.name}", WARNING + text)


def _position(letters: bytes) -> int:
    return sum(26**place * (code - ord("@")) for place, code in enumerate(letters[::-1])) - 1
