"""The one reader of every table: delimited text, gzip, Parquet, xlsx and data frames."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from elmix.config.tables import ReadOptions
from elmix.core.text import WARNING, listing, quoted
from elmix.data.tables.charsets import find_encoding, first_word_beyond_ascii
from elmix.data.tables.grid import (
    HEAD_ROWS,
    Row,
    fill_table,
    matches,
    refuse_too_wide,
    set_named_columns,
)
from elmix.data.tables.in_memory import given
from elmix.data.tables.table import TEXT, Table
from elmix.errors import InputError, did_you_mean

# On a tie the earlier wins: commas also occur inside numbers.
_DELIMITERS = "\t;|,"


def read_table(
    path: str | Path,
    options: ReadOptions,
    expected: Sequence[str],
    setting: str,
    optional: Sequence[str] = (),
) -> Table:
    """`expected` names help to find the header. `setting` is what named the path."""
    path = Path(path).expanduser()
    table = Table(str(path), options, optional)
    if isinstance(frame := given(path), pd.DataFrame):
        _fill_from_frame(table, frame)
        return table
    data = _read_bytes(path, setting)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or path.suffix == ".parquet"):
        _fill_from_frame(table, _read_parquet(data, table.label))
    elif data.startswith(b"PK\x03\x04"):
        table.usual_decimal = "."
        fill_table(table, _sheet_rows(data, table, expected), expected)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV")
    else:
        fill_table(table, _text_rows(data, table, expected), expected)
    return table


def table_from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    table = Table("the rows", options)
    _fill_from_frame(table, frame)
    return table


def _read_bytes(path: Path, setting: str) -> bytes:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        nearby = [entry.name for entry in path.parent.glob("*")]
        hint = did_you_mean(path.name, nearby)
        raise InputError(f"{setting}: no such file: {path}{hint}") from None
    except OSError as error:
        raise InputError(f"{setting}: cannot read {path}: {error.strerror}") from None
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from None


def _text_rows(data: bytes, table: Table, expected: Sequence[str]) -> Iterator[Row]:
    if b"\0" in data[:4096].replace(b"\0", b"", 8) and not _is_wide_text(data):
        raise InputError(f"{table.label} is not a table; use CSV, TSV, gzip, Parquet or xlsx")
    encoding, guessed = find_encoding(data, table.options.encoding, expected, table.label)
    if guessed:
        table.remark(
            "encoding",
            f"{WARNING}{table.label} is not Unicode, and was read as {encoding}; if its letters"
            " look wrong, set data.encoding",
            first_word_beyond_ascii(data, encoding),
        )
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    head = list(islice((line for line in stream if line.strip()), HEAD_ROWS))
    delimiter = _find_delimiter(head, table.options.delimiter, expected)
    if delimiter in ", ":
        table.usual_decimal = "."
    stream.seek(0)
    lines = (line.strip(" \r\n") + "\n" for line in stream) if delimiter == " " else stream
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _refuse_open_quote(cells, delimiter, f"{table.label}, line {line}")
            if line > 1 or not _declared_delimiter(delimiter.join(cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{table.label}, line {line}: {error}; is a quote left open?") from None


def _is_wide_text(data: bytes) -> bool:
    """Whether the zero bytes are those of UTF-16 or UTF-32."""
    return any(
        re.fullmatch(r"[^\x00-\x08]*", text := data[:4096].decode(encoding, "ignore"))
        and re.search(r"[,;\t|\n]", text)
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    )


def _refuse_open_quote(cells: list[str], delimiter: str, place: str) -> None:
    """A cell may span lines, but one whose lines are as wide as its row has swallowed rows."""
    for index, cell in enumerate(cells):
        *lines, last = re.split(r"\r\n?|\n", cell)
        if lines:
            widths = [index + lines[0].count(delimiter)]
            widths += [line.count(delimiter) for line in lines[1:] if line]
            if last or index + 1 < len(cells):
                widths.append(last.count(delimiter) + len(cells) - index - 1)
            if len(widths) > 1 and len(set(widths)) == 1 and delimiter in cell:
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
    return best if 2 * rows > len(head) or 2 * fit(" ")[1] <= len(head) else " "


def _import_extra(module: str, label: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"reading {label} needs {package}: pip install {package}") from None


def _read_parquet(data: bytes, label: str) -> pd.DataFrame:
    arrow = _import_extra("pyarrow", label)
    parquet = _import_extra("pyarrow.parquet", label)
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        refuse_too_wide(file.metadata.num_columns, label)
        return file.read(use_threads=False).to_pandas(use_threads=False)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{label} is a damaged Parquet file: {error}") from None


def _sheet_rows(data: bytes, table: Table, expected: Sequence[str]) -> Iterator[Row]:
    openpyxl = _import_extra("openpyxl", table.label)

    def rows_of(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs record a wrong size
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield line, [_cell_text(value) for value in values]

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            heads = {s.title: list(islice(rows_of(s), HEAD_ROWS)) for s in book.worksheets}
        title = _choose_sheet(table, heads, expected)
        width = max((len(cells) for _, cells in heads[title]), default=0)
        for line, cells in rows_of(book[title]):
            yield line, cells + [""] * (width - len(cells))
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError):
        raise InputError(
            f"{table.label} is not a whole xlsx workbook; unpack a zip archive first"
        ) from None


def _choose_sheet(table: Table, heads: dict[str, list[Row]], expected: Sequence[str]) -> str:
    titles = [title for title, head in heads.items() if any(any(cells) for _, cells in head)]
    if table.options.sheet in heads:
        return table.options.sheet
    if len(titles) <= 1:
        return (titles or list(heads))[0]
    fitting = [t for t in titles if any(matches(cells, expected[:1]) for _, cells in heads[t])]
    if len(fitting) != 1 or table.options.sheet is not None:
        raise InputError(
            f"data.sheet: choose one of the sheets of {table.label}: {listing(titles)}"
        )
    table.remark("sheet", f"{table.label}: read the sheet {quoted(fitting[0])}")
    return fitting[0]


def _cell_text(value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        text = "" if np.isnan(value) else str(value).removesuffix(".0")
        # A fourth decimal keeps a typed 1.234 from being taken for thousands.
        return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).strip()


def _fill_from_frame(table: Table, frame: pd.DataFrame) -> None:
    if levels := [name for name in frame.index.names if name not in (None, *frame.columns)]:
        frame = frame.reset_index(levels)
    refuse_too_wide(frame.shape[1], table.label)
    names = [str(name) for name in frame.columns]
    if isinstance(frame.columns, pd.RangeIndex) and len(table.options.columns) == len(names):
        names = table.options.columns
    table.lines = np.arange(1, len(frame) + 1)
    table.line_word = "row"
    table.usual_decimal = "."
    set_named_columns(table, names, [_series_cells(series) for _, series in frame.items()])


def _series_cells(series: pd.Series) -> np.ndarray:
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(np.uint64 if series.dtype.kind == "u" else np.int64)
    if series.dtype.kind in "iuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    try:
        codes, values = pd.factorize(series)
    except TypeError:  # lists, which have no hash
        codes, values = pd.factorize(series.map(str))
    return np.array([*map(_cell_text, values), ""], TEXT)[codes]
