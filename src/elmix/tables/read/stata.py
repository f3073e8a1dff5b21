"""Stata's dta files."""

import io
import re
import struct
import warnings
from contextlib import suppress

import pandas as pd

from elmix.errors import InputError
from elmix.tables.read.frames import fill_from_frame
from elmix.tables.read.table import Table
from elmix.tables.read.value_labels import NO_ANSWER, fill_with_labels

_DAMAGE = (ValueError, TypeError, LookupError, OverflowError, StopIteration, struct.error)
_FIRST_MISSING = 2_147_483_621  # the code under which a label of "." or ".a" is saved


def is_stata(data: bytes) -> bool:
    """Before Stata 13, a file starts with its version, its byte order and a 1."""
    return bool(re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", data))


def fill_from_stata(table: Table, data: bytes) -> None:
    with warnings.catch_warnings(action="ignore"):
        try:
            with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as file:
                # Only a private list says which column has which set of labels.
                frame, sets, used = file.read(), file.value_labels(), file._lbllist
        except _DAMAGE as error:
            raise InputError(f"{table.label} is a damaged Stata file: {error}") from None
        # A gap has turned whole numbers into floats.
        frame = frame.convert_dtypes(convert_string=False, convert_floating=False)
        if not table.has_fourth_rules:
            fill_from_frame(table, _as_older_runs_read(frame, data))
            return
    labels = {
        name: {code: label for code, label in sets[key].items() if code < _FIRST_MISSING}
        for name, key in zip(frame.columns, used, strict=True)
        if key in sets
    }
    fill_with_labels(table, frame, labels)


def _as_older_runs_read(frame: pd.DataFrame, data: bytes) -> pd.DataFrame:
    """With labels only where every value has one, and otherwise those such as "refused"."""
    with suppress(*_DAMAGE):  # pandas refuses a label that two values share
        for name, shown in pd.read_stata(io.BytesIO(data)).select_dtypes("category").items():
            labels = [each for each in shown.cat.categories if isinstance(each, str)]
            is_gap = shown.isin(list(filter(NO_ANSWER.search, labels)))
            if len(labels) == len(shown.cat.categories):
                frame[name] = shown
            elif is_gap.any():
                frame[name] = frame[name].astype(object).mask(is_gap, shown.astype(object))
    return frame
