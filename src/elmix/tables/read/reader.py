"""The one reader of every table: delimited text, Parquet, xlsx, Stata, SAS, SPSS and frames."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from elmix.config.tables import ReadOptions
from elmix.errors import InputError, did_you_mean
from elmix.tables.read.delimited import fill_from_text
from elmix.tables.read.formats import ZIP, unpack
from elmix.tables.read.frames import fill_from_frame, fill_from_parquet
from elmix.tables.read.in_memory import Frame, Source
from elmix.tables.read.sas_spss import fill_from_sas_or_spss, kind_of_file
from elmix.tables.read.stata import fill_from_stata, is_stata
from elmix.tables.read.table import Table
from elmix.tables.read.workbook import fill_from_workbook


def read_table(
    source: Source,
    options: ReadOptions,
    expected: Sequence[str],
    setting: str,
    optional: Sequence[str] = (),
    keeps_empty_rows: bool = False,
) -> Table:
    """`expected` names help to find the header. `setting` is what named the path."""
    if isinstance(source, Frame):
        table = Table(source.label, options, optional)
        fill_from_frame(table, source.rows)
        return table
    path = Path(source).expanduser()
    table = Table(str(path), options, optional, keeps_empty_rows)
    try:
        data = unpack(_read_bytes(path, setting), table.label)
        if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or path.suffix == ".parquet"):
            fill_from_parquet(table, data)
        elif is_stata(data):
            fill_from_stata(table, data)
        elif kind := kind_of_file(data):
            fill_from_sas_or_spss(table, data, kind, path)
        elif data.startswith(ZIP):
            fill_from_workbook(table, data, expected)
        else:
            fill_from_text(table, data, expected)
    except MemoryError:
        raise InputError(
            f"{setting}: {path} does not fit in this machine's memory; leave out rows or columns"
        ) from None
    return table


def table_from_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    table = Table("the rows", options)
    fill_from_frame(table, frame)
    return table


def _read_bytes(path: Path, setting: str) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        nearby = [entry.name for entry in path.parent.glob("*")]
        hint = did_you_mean(path.name, nearby)
        raise InputError(f"{setting}: no such file: {path}{hint}") from None
    except OSError as error:
        raise InputError(f"{setting}: cannot read {path}: {error.strerror}") from None
