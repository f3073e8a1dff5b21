"""SAS's sas7bdat and transport files, and SPSS's sav files, which pyreadstat reads."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from elmix.errors import InputError
from elmix.tables.read.formats import refuse_too_large
from elmix.tables.read.layout import refuse_too_wide
from elmix.tables.read.limits import CELL_BYTES
from elmix.tables.read.table import Table
from elmix.tables.read.value_labels import fill_with_labels

_STARTS = {
    "sav": rb"\$FL[23]@\(#\)",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB")
# Only a column's format says that its numbers are times. pyreadstat knows too few of them, and
# takes a time of 25 hours for 1 o'clock.
_SAS_MOMENTS = r"DATETIME|DATEAMPM|MDYAMPM|([BE]|IS)8601D[NTXZ]|DT[A-Z]+|NLDATM[A-Z]*|EURDFDT"
_SAS_DAYS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA|MONYY|YYMON|JULIAN"
    r"|(WEEK|WORD)DAT[EX]|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)"
)
_SPSS_MOMENTS = r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR"
_TIMES = r"[DM]?TIME|TIMEAMPM|HHMM|MMSS|TOD|([BE]|IS)8601TM"
_CALENDAR = np.datetime64("0001", "ms"), np.datetime64("10000", "ms")


def kind_of_file(data: bytes) -> str | None:
    return next((kind for kind, start in _STARTS.items() if re.match(start, data)), None)


def fill_from_sas_or_spss(table: Table, data: bytes, kind: str, path: Path) -> None:
    """Values that the file declares missing, such as SPSS's 99 or SAS's .A, are missing."""
    if kind == "xport" and len(_MEMBER.findall(data)) > 1:
        raise InputError(f"{table.label} holds several SAS data sets; export each to its own file")
    _, about = _read(kind, data, table, metadataonly=True)
    refuse_too_wide(about.number_columns, table.label)
    refuse_too_large(CELL_BYTES * about.number_columns * (about.number_rows or 0), table.label)
    frame, about = _read(kind, data, table, disable_datetime_conversion=True)
    formats = {n: _bare(its or "") for n, its in about.original_variable_types.items()}
    for name, form in formats.items():
        if frame[name].dtype.kind == "f":
            frame[name] = _by_format(frame[name], form, is_spss=kind == "sav")
    labels = about.variable_value_labels
    if kind != "sav" and (catalog := _catalog_of(path)):
        found = _read("sas7bcat", catalog.read_bytes(), table, str(catalog))[1].value_labels
        sets = {_bare(form): own for form, own in found.items()}
        labels = {name: sets[form] for name, form in formats.items() if form in sets}
        table.remark("catalog", f"{table.label}: took value labels from {catalog.name}")
    fill_with_labels(table, frame, labels)


def _read(kind: str, data: bytes, table: Table, label: str = "", **options: bool) -> Any:
    label = label or table.label
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"reading {label} needs pyreadstat: pip install pyreadstat") from None
    errors = pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, LookupError
    try:
        with warnings.catch_warnings(action="ignore"):
            read = getattr(pyreadstat, f"read_{kind}")
            return read(io.BytesIO(data), encoding=table.options.encoding, **options)
    except errors as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise InputError(
                f"{label} has text in another encoding than it states; set data.encoding, for"
                " example to cp1252"
            ) from None
        program = "SPSS" if kind == "sav" else "SAS"
        raise InputError(f"{label} is a damaged {program} file: {error}") from None


def _bare(form: str) -> str:
    """A format's name, without its width."""
    return re.sub(r"[\d.]*$", "", form).upper()


def _catalog_of(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    names = path.name.partition(".")[0], "formats"
    return next(filter(Path.is_file, (path.with_name(f"{n}.sas7bcat") for n in names)), None)


def _by_format(values: pd.Series, form: str, is_spss: bool) -> pd.Series:
    if re.fullmatch(_TIMES, form):
        return values.map(_as_clock, na_action="ignore")
    if re.fullmatch(_SPSS_MOMENTS if is_spss else _SAS_MOMENTS, form):
        unit = 1000
    elif not is_spss and re.fullmatch(_SAS_DAYS, form):
        unit = 86_400_000
    else:
        return values
    spans = (unit * values.to_numpy().clip(-1e15 / unit, 1e15 / unit)).round()
    start = np.datetime64("1582-10-14" if is_spss else "1960-01-01", "ms")
    moments = start + spans.astype("timedelta64[ms]")
    return pd.Series(moments).where((_CALENDAR[0] <= moments) & (moments < _CALENDAR[1]))


def _as_clock(seconds: float) -> str:
    """Which reads as a time of day, or with others of over 24 hours as a duration."""
    minutes, rest = divmod(round(abs(seconds), 3), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{'-' * (seconds < 0)}{hours:.0f}:{minutes:02.0f}:{rest:06.3f}".removesuffix(".000")
