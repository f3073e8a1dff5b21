"""Tables whose columns have types: data frames, Parquet and Stata."""

import io
import re
import struct
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from elmix.errors import InputError
from elmix.tables.read.cells import Cells, Coded, Texts, cell_text
from elmix.tables.read.formats import refuse_too_large
from elmix.tables.read.layout import refuse_too_wide, set_named_columns
from elmix.tables.read.limits import CELL_BYTES
from elmix.tables.read.table import Table

_STATA_DAMAGE = (ValueError, TypeError, LookupError, OverflowError, StopIteration, struct.error)
_NO_ANSWER = re.compile(
    r"refus|declin|n.?t know|unknown|missing|no (answer|response)|not (applic|ask|answer|stated)"
    r"|inapplic|\b(dk|na|n/a|iap|niu)\b",
    re.IGNORECASE,
)


def fill_from_frame(table: Table, frame: pd.DataFrame) -> None:
    if levels := [name for name in frame.index.names if name not in (None, *frame.columns)]:
        frame = frame.reset_index(levels)
    refuse_too_wide(frame.shape[1], table.label)
    names = [str(name) for name in frame.columns]
    if isinstance(frame.columns, pd.RangeIndex) and len(table.options.columns) == len(names):
        names = table.options.columns
    table.lines = np.arange(1, len(frame) + 1)
    table.line_word = "row"
    table.usual_decimal = "."
    table.read_as_written = lambda columns: [frame.iloc[:, c.position].array for c in columns]
    set_named_columns(table, names, [_series_cells(series) for _, series in frame.items()])


def fill_from_parquet(table: Table, data: bytes) -> None:
    fill_from_frame(table, _read_parquet(data, table.label))
    packed = table.read_as_written  # in which text is held as categories
    table.read_as_written = lambda columns: [
        cells.astype(object) if isinstance(cells, pd.Categorical) else cells
        for cells in packed(columns)
    ]


def _read_parquet(data: bytes, label: str) -> pd.DataFrame:
    try:
        metadata = parquet.ParquetFile(pa.BufferReader(data)).metadata
        refuse_too_wide(metadata.num_columns, label)
        size, repeated = _measure(metadata)
        refuse_too_large(size, label)
        file = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=repeated)
        # Whole numbers with gaps would become floats, and long ones would lose digits.
        whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        whole |= dict.fromkeys([pa.int32(), pa.int16(), pa.int8()], pd.Int64Dtype())
        return file.read(use_threads=False).to_pandas(use_threads=False, types_mapper=whole.get)
    except MemoryError:  # of which Arrow has a kind of its own
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{label} is a damaged Parquet file: {error}") from None


def _measure(metadata: Any) -> tuple[int, list[str]]:
    """The unpacked size, and the columns of text that have to stay packed to keep within it."""
    size, repeated = 0, set()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for index in range(group.num_columns):
            chunk, column = group.column(index), metadata.schema.column(index)
            width = max(CELL_BYTES, column.length or 0)
            size += max(chunk.total_uncompressed_size, width * chunk.num_values)
            is_text = chunk.physical_type == "BYTE_ARRAY" and not column.max_repetition_level
            if is_text and chunk.has_dictionary_page:
                repeated.add(chunk.path_in_schema)
    return size, sorted(repeated)


def read_stata(data: bytes, label: str) -> pd.DataFrame:
    """A value that has a label is read as that label, unless the column is one of numbers."""
    with warnings.catch_warnings(action="ignore"):
        try:
            frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        except _STATA_DAMAGE as error:
            raise InputError(f"{label} is a damaged Stata file: {error}") from None
        # A gap has turned whole numbers into floats.
        frame = frame.convert_dtypes(convert_string=False, convert_floating=False)
        with suppress(*_STATA_DAMAGE):  # pandas refuses a label that two values share
            for name, shown in pd.read_stata(io.BytesIO(data)).select_dtypes("category").items():
                frame[name] = _labelled(frame[name], shown)
    return frame


def _labelled(values: pd.Series, shown: pd.Series) -> pd.Series:
    """A scale may have labels at its ends alone. There, only those such as "refused" are kept."""
    labels = [each for each in shown.cat.categories if isinstance(each, str)]
    if len(labels) == len(shown.cat.categories):
        return shown
    is_gap = shown.isin(list(filter(_NO_ANSWER.search, labels)))
    return values.astype(object).mask(is_gap, shown.astype(object)) if is_gap.any() else values


def _series_cells(series: pd.Series) -> Cells:
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(np.uint64 if series.dtype.kind == "u" else np.int64)
    if series.dtype.kind in "iuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    try:
        codes, values = pd.factorize(series, use_na_sentinel=False)
    except TypeError:  # lists, which have no hash
        codes, values = pd.factorize(series.map(str))
    merged, texts = Texts.of(map(cell_text, values)).coded
    return Coded(merged[codes], texts)
