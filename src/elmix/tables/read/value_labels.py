"""The labels that Stata, SPSS and SAS give to the codes of a column."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from elmix.core.text import WARNING, quoted
from elmix.tables.read.frames import exact_floats, fill_from_frame
from elmix.tables.read.table import Table

NO_ANSWER = re.compile(
    r"refus|declin|n.?t know|unknown|missing|no (answer|response)|not (applic|ask|answer|stated)"
    r"|inapplic|\b(dk|na|n/a|iap|niu)\b",
    re.IGNORECASE,
)


def fill_with_labels(
    table: Table, frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]
) -> None:
    """`labels` are by column and code. A column keeps its codes, for where it counts as numbers."""
    codes = {}
    for name, given in labels.items():
        values = frame[name]
        is_numbers = values.dtype.kind in "iuf"
        # Among numbers, a code such as "A" is one of SAS's missing values.
        named = {
            c: label
            for c, label in given.items()
            if label.strip() and is_numbers != isinstance(c, str)
        }
        gaps = {code: label for code, label in named.items() if NO_ANSWER.search(label)}
        answers = [label for code, label in named.items() if code not in gaps]
        if len(set(answers)) < len(answers):
            text = f"column {quoted(name)} has one label for two codes, so its codes were read"
            table.remark(f"labels {name}", f"{WARNING}{table.label}: {text}; give each its own")
            answers = []
        # A scale may have labels at its ends alone, and a list of categories may lack a few.
        bare = values[~values.isin(list(named))].dropna().unique()
        is_stray = len(bare) == 1 < len(answers) and not _lies_between(
            bare[0], named.keys() - gaps.keys()
        )
        are_categories = is_stray or 2 * len(bare) < len(answers)
        shown = named if answers and (are_categories or not is_numbers) else gaps
        if not (is_shown := values.isin(list(shown))).any():
            continue
        if is_numbers:
            codes[name] = np.where(values.isin(list(gaps)), np.nan, exact_floats(values))
        cells = pd.Series(exact_floats(values), frame.index) if is_numbers else values
        frame[name] = cells.astype(object).mask(is_shown, values.astype(object).map(shown))
    fill_from_frame(table, frame)
    for name, own in codes.items():
        if column := table.find(name):
            column.codes = own


def _lies_between(value: Any, codes: set[Any]) -> bool:
    return not isinstance(value, str) and bool(min(codes) < value < max(codes))
