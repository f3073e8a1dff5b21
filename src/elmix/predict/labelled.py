"""The targets and groups of rows that a finished run is scored on."""

import logging

import numpy as np
import pandas as pd

from elmix.core.text import counted, listing
from elmix.errors import InputError
from elmix.tables.features import Target, without_codes
from elmix.tables.groups import identifier_codes
from elmix.tables.read.table import Table
from elmix.tables.schema.plan import PlannedSplit

log = logging.getLogger(__name__)


def rows_to_score(table: Table, target: Target) -> np.ndarray:
    """Those that have every target, and no class that the models lack."""
    columns = [table.require(name, "target") for name in target.names]
    usable = np.ones(len(table), bool)
    for name, column in zip(target.names, columns, strict=True):
        codes = target.missing_codes.get(name, [])
        if target.classes:
            usable &= (column.labels[0] >= 0) & ~np.isin(column.parsed.values, codes)
        else:
            usable &= ~np.isnan(without_codes(column.numbers, codes))
    rows = np.flatnonzero(usable & target.event.is_known(table) if target.event else usable)
    if not len(rows):
        raise InputError(f"{table.label} has no row with a value of {listing(target.names)}")
    if len(rows) < len(table):
        log.warning(
            "the scores leave out %s with no target", counted(len(table) - len(rows), "row")
        )
    if target.classes and (is_new := target.encode(table, rows) < 0).any():
        indices, labels = columns[0].labels
        new = listing((labels[index] for index in np.unique(indices[rows[is_new]])), 5)
        what = f"a class that the models never predict: {new}. Theirs are {listing(target.classes)}"
        if is_new.all():
            raise InputError(f"every row of {table.label} has {what}")
        log.warning("the scores leave out %s with %s", counted(int(is_new.sum()), "row"), what)
        return rows[~is_new]
    return rows


def shared_keys(table: Table, split: PlannedSplit) -> dict[str, np.ndarray]:
    """By the run's group or date column, if these rows have it: a key for each row."""
    found = {}
    for name in dict.fromkeys([split.group, split.column]):
        if not name or (column := table.find(name)) is None:
            continue
        if name == split.column and split.is_date:
            dates = column.likely_dates
            keys = pd.factorize(np.floor(dates) if split.by_day else dates)[0]
        else:
            keys = identifier_codes(column, len(table))[0]
        if (keys >= 0).any():  # a row with no value is a group of its own
            found[name] = np.where(keys >= 0, keys, -1 - np.arange(len(keys)))
    return found
