"""Tables whose columns have types: data frames and Parquet."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from elmix.errors import InputError
from elmix.tables.read.arrow import from_arrow
from elmix.tables.read.cells import Cells, Coded, Texts, cell_text
from elmix.tables.read.formats import refuse_too_large
from elmix.tables.read.layout import refuse_too_wide, set_named_columns
from elmix.tables.read.limits import CELL_BYTES
from elmix.tables.read.table import Table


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
    set_named_columns(table, names, [_series_cells(series, table) for _, series in frame.items()])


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
        return from_arrow(file.read(use_threads=False))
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


def exact_floats(series: pd.Series) -> np.ndarray:
    """A float32 stands for the short decimal that it prints as: 250.01, not 250.00999."""
    if getattr(series.dtype, "itemsize", 8) != 4 or series.dtype.kind != "f":
        return series.to_numpy(np.float64, na_value=np.nan)
    short = pa.array(series.to_numpy(np.float32, na_value=np.nan))
    return np.array(short.cast(pa.string()).cast(pa.float64()))


def _series_cells(series: pd.Series, table: Table) -> Cells:
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(np.uint64 if series.dtype.kind == "u" else np.int64)
    if series.dtype.kind in "iuf" and table.has_fourth_rules:
        return exact_floats(series)
    if series.dtype.kind in "iuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    try:
        codes, values = pd.factorize(series, use_na_sentinel=False)
    except TypeError:  # lists, which have no hash
        codes, values = pd.factorize(series.map(str))
    merged, texts = Texts.of(map(cell_text, values)).coded
    return Coded(merged[codes], texts)
