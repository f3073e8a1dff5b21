"""The fast path: pandas parses a text file that has been shown to be regular.

It gives the table that `grid.fill_table` would, or declines.
"""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from elmix.core.heartbeat import heartbeat
from elmix.tables.read.cells import TEXT, Cells, Coded, Parsed
from elmix.tables.read.header import is_number, matches
from elmix.tables.read.layout import data_rows, set_named_columns
from elmix.tables.read.lines import BLOCK, regular_lines
from elmix.tables.read.names import fold
from elmix.tables.read.numbers import Numbers, parse_each, sampled_rows
from elmix.tables.read.table import Table

_WIDEST = 48  # bytes of a cell that is parsed into an array of fixed width
_PLAIN = re.compile(r"[-+]?[0-9]*[.,]?[0-9]*(?:[eE][-+]?[0-9]+)?")
_CODE = re.compile(r"-?[0-9]{0,6}")
_ROUNDS_CORRECTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


@dataclass
class _Stream:
    """Bytes for pandas' parser. It would decode those of a `BytesIO`, and encode them again."""

    data: bytes
    start: int
    end: int

    def read(self, size: int) -> bytes:
        heartbeat.beat()
        block = self.data[self.start : min(self.start + size, self.end)]
        self.start += len(block)
        return block

    def __iter__(self) -> Iterator[bytes]:  # by which pandas knows a file
        return iter(partial(self.read, BLOCK), b"")


@dataclass
class _Body:
    """The lines of data in UTF-8. Each is one row, of `width` cells."""

    data: bytes
    bounds: np.ndarray  # where each line starts, and where the last one ends
    delimiter: str
    width: int
    unread: list[int] = field(default_factory=list)  # columns whose text is not held
    texts: dict[int, Coded] = field(default_factory=dict)
    rereads: int = 0

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def cells(self, rows: Sequence[int] | np.ndarray) -> list[np.ndarray]:
        """The columns of a few rows."""
        lines = (self.data[self.bounds[row] : self.bounds[row + 1]].decode() for row in rows)
        parsed = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        return list(np.array([list(map(str.strip, cells)) for cells in parsed], TEXT).T)

    def parse(self, **options: object) -> pd.DataFrame:
        # Skipping spaces slows pandas by half, and only spares a second pass for a padded " NA".
        is_padded = f"{self.delimiter} ".encode() in self.data[self.bounds[0] : self.bounds[1]]
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                _Stream(self.data, self.bounds[0], self.bounds[-1]),
                sep=self.delimiter,
                names=range(self.width),
                skipinitialspace=is_padded,
                skip_blank_lines=False,
                keep_default_na=False,
                **options,
            )

    def read_texts(self, columns: list[int]) -> None:
        frame = self.parse(usecols=columns, dtype=object, na_filter=False)
        self.texts |= {index: _trimmed(Coded.of(frame.pop(index).to_numpy())) for index in columns}

    def text(self, index: int) -> Coded:
        """Parses the file again. Whoever asks a third time probably wants every column."""
        if index not in self.texts:
            self.rereads += 1
            self.read_texts([index] if self.rereads < 3 else sorted({*self.unread} - {*self.texts}))
        return self.texts[index]


def fill_quickly(
    table: Table,
    data: bytes,
    delimiter: str,
    names: list[str],
    first_line: int,
    expected: Sequence[str],
) -> bool:
    """Whether it filled the table from `data`, which is UTF-8."""
    if (bounds := regular_lines(data, first_line, delimiter, len(names))) is None:
        return False
    body = _Body(data, bounds, delimiter, len(names))
    if not data_rows(table, body.cells([*range(5), len(body) - 1]), names).all():
        return False
    samples = body.cells(sampled_rows(len(body)))
    shown = {
        index: parse_each(sample)
        for index, sample in enumerate(samples)
        if _looks_plain(sample, table, bool(matches([names[index]], expected)))
    }
    mark = "," if delimiter != "," and any(each.mark == "," for each in shown.values()) else "."
    # With decimal commas, a column that does not show its mark is left to its text.
    shown = {i: s for i, s in shown.items() if s.mark == mark or (mark == "." and not s.commas)}
    columns, has_doubts = _read_columns(body, samples, shown, mark, table)
    trial = replace(table, columns={}, remarks=dict(table.remarks))
    trial.lines = np.arange(first_line, first_line + len(body))
    if any(_may_have_row(columns, texts, trial) for texts in (names, [""] * len(names))):
        return False
    set_named_columns(trial, names, columns)
    # 1.234 may be thousands, unless the table's other columns all show that it is not.
    if has_doubts and (trial.decimal_marks != {mark} or table.options.decimal not in (None, mark)):
        doubted = [index for index, each in shown.items() if not each.mark]
        body.read_texts(doubted)
        columns = [body.texts[i] if i in doubted else cells for i, cells in enumerate(columns)]
        trial.columns = {}
        set_named_columns(trial, names, columns)
    table.lines, table.remarks, table.columns = trial.lines, trial.remarks, trial.columns
    for column in table.columns.values():
        column.table = table
    return True


def _looks_plain(sample: np.ndarray, table: Table, is_named: bool) -> bool:
    """Whether to parse a column as numbers. A site or a class is needed as it was written."""
    filled = [text for text in sample.tolist() if text.casefold() not in table.blanks]
    if is_named and all(map(_CODE.fullmatch, filled)):
        return False
    return bool(filled) and all(map(_PLAIN.fullmatch, filled))


def _read_columns(
    body: _Body, samples: list[np.ndarray], shown: dict[int, Numbers], mark: str, table: Table
) -> tuple[list[Cells], bool]:
    """The columns, and whether any holds numbers that do not show their own decimal mark."""
    spellings = {how(text) for text in table.blanks for how in (str, str.upper, str.title)}
    gaps = [
        text
        for text in spellings | {"NaN"}
        if text.casefold() in table.blanks and not is_number(text) and "inf" not in text.lower()
    ]
    exact = _ROUNDS_CORRECTLY or not _has_long_numbers(body)
    types = {index: _type_of_text(each) for index, each in enumerate(samples) if index not in shown}
    frame = body.parse(
        dtype=types,
        na_values=dict.fromkeys(shown, gaps),
        decimal=mark,
        **({} if exact else {"float_precision": "round_trip"}),
    )
    numbers, has_doubts = {}, False
    for index, series in frame.items():
        if index in types:
            cells = series.to_numpy(types[index])
            coded = Coded.of(cells) if cells.dtype == object else Coded.of_bytes(cells)
            body.texts |= {} if coded is None else {index: _trimmed(coded)}
        elif series.dtype.kind in "iuf":
            values = series.to_numpy(np.float64)
            if not np.isinf(values).any():
                sample = shown[index]
                marks = (sample.points, sample.commas) if sample.mark else (0, 0)
                numbers[index] = Numbers(values, *marks)
                has_doubts |= series.dtype.kind == "f" and not sample.mark
    if strays := [i for i in range(body.width) if i not in numbers and i not in body.texts]:
        body.read_texts(strays)
    body.unread = list(numbers)
    columns: list[Cells] = [
        Parsed(numbers[index], partial(body.text, index)) if index in numbers else body.texts[index]
        for index in range(body.width)
    ]
    return columns, has_doubts


def _has_long_numbers(body: _Body) -> bool:
    """Before pandas 3.1, the quick parser is exact only up to 15 digits with no exponent."""
    view = np.frombuffer(body.data, np.uint8)
    for start in range(body.bounds[0], len(view), BLOCK):
        block = view[start : start + BLOCK + 32]
        run = (block - np.uint8(ord("0")) < 10) | (block == ord("."))
        if body.delimiter != ",":
            run |= block == ord(",")
        if (run[:-1] & (block[1:] | 32 == ord("e"))).any():
            return True
        for length in (1, 2, 4, 8):
            run = run[:-length] & run[length:]
        if run.any():
            return True
    return False


def _type_of_text(sample: np.ndarray) -> np.dtype:
    """Bytes with room to spare if the cells are short, since pandas makes no object for those."""
    longest = max(len(text.encode()) for text in sample.tolist())
    width = 8 * (3 * longest // 16 + 1 + (longest > 1))
    return np.dtype(f"S{width}" if width <= _WIDEST else object)


def _trimmed(coded: Coded) -> Coded:
    is_padded = any(shape != shape.strip() for shape in coded.shapes[1])
    return coded.rewritten(map(str.strip, coded.texts)) if is_padded else coded


def _may_have_row(columns: list[Cells], texts: list[str], table: Table) -> bool:
    """Whether some row may consist of these texts, in any letter case."""
    rows = np.ones(len(table), bool)
    pairs = zip(columns, map(fold, texts), strict=True)
    for cells, text in sorted(pairs, key=lambda pair: isinstance(pair[0], Coded)):  # cheap first
        if isinstance(cells, Coded):
            rows &= np.array([fold(each) == text for each in cells.texts])[cells.codes]
        elif isinstance(cells, Parsed) and not is_number(text):
            rows &= text in table.blanks and np.isnan(cells.numbers.values)
        if not rows.any():
            return False
    return True
