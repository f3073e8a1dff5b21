"""Arrow and polars tables as pandas data frames, with every value that Python can hold."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_DAYS = -719_162, 2_932_897  # since 1970, to the starts of the years 1 and 10000
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6}  # nanoseconds reach no further than 2262
# Whole numbers with gaps would become floats, and long ones would lose digits.
_WHOLE = dict.fromkeys([pa.int64(), pa.int32(), pa.int16(), pa.int8()], pd.Int64Dtype())
_WHOLE[pa.uint64()] = pd.UInt64Dtype()


def as_pandas(rows: Any) -> Any:
    """A polars or Arrow table as a data frame. Anything else comes back as it is."""
    if type(rows).__module__.startswith("polars."):
        rows = rows.collect() if hasattr(rows, "collect") else rows
        rows = rows.to_arrow() if hasattr(rows, "columns") else rows
    if isinstance(rows, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return from_arrow(pa.table(rows))
    return rows


def from_arrow(table: pa.Table) -> pd.DataFrame:
    for index, column in enumerate(table.columns):
        if (held := _within_python(column)) is not column:
            table = table.set_column(index, table.column_names[index], held)
    return table.to_pandas(use_threads=False, types_mapper=_WHOLE.get)


def _within_python(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Times of day lose their nanoseconds, and dates beyond the calendar are missing."""
    kind = column.type
    if kind == pa.time64("ns"):
        return column.cast(pa.time64("us"), safe=False)
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        return column.cast(pa.dictionary(pa.int32(), kind.value_type))  # for older Arrows
    if pa.types.is_date(kind):
        whole, per_day = (pa.int32(), 1) if kind == pa.date32() else (pa.int64(), 86_400_000)
    elif pa.types.is_timestamp(kind) and kind.unit in _PER_SECOND:
        whole, per_day = pa.int64(), 86_400 * _PER_SECOND[kind.unit]
    else:
        return column
    margin = bool(getattr(kind, "tz", None))  # by which a zone's clock may differ
    counts, first, end = column.cast(whole), _DAYS[0] + margin, _DAYS[1] - margin
    is_far = pc.or_(pc.less(counts, first * per_day), pc.greater_equal(counts, end * per_day))
    return pc.if_else(is_far, None, column) if pc.any(is_far).as_py() else column
