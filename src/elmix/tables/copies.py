"""Which rows are copies of one another, as opposed to equal by chance."""

import numpy as np
import pandas as pd

from elmix.tables.read.table import Column
from elmix.tables.schema.plan import ColumnKind

_TIMES_CHANCE = 4  # how much commoner than in shuffled columns equal rows must be
_EXPECTED = 0.5  # the most equal rows that chance may be expected to give a copied row
_ODD = np.uint64(0x9E3779B97F4A7C15)


def cell_values(column: Column, kind: ColumnKind) -> np.ndarray:
    """Floats that are equal where the model would read the same."""
    if kind == "category":
        return column.labels[0].astype(np.float64)
    if kind == "number" and (column.time_unit or column.codes is not None):
        return column.numbers
    return column.likely_dates if kind == "date" else column.parsed.values


def find_originals(
    features: list[np.ndarray], targets: list[np.ndarray], sites: np.ndarray
) -> np.ndarray:
    """For each row, the first row of which it is a copy, or itself.

    Rows that are equal by chance are independent draws. To keep them together would hide one
    outcome of their features from training, and test on just that outcome.
    """
    rows = np.arange(len(sites))
    features = [values for values in features if not _numbers_rows(values, sites)]
    if not features:
        return rows
    x, y = _hash_rows(features), _hash_rows(targets)
    whole = _mix(x, y)
    surplus = len(rows) - len(pd.unique(whole))
    if not surplus:
        return rows
    shuffled = _hash_rows([*features, *targets], _next_at_site(sites))
    if surplus <= _TIMES_CHANCE * (len(rows) - len(pd.unique(shuffled))):
        return rows
    # Shuffling understates chance where columns depend on each other. But features that recur by
    # chance also do so with other targets, and those rows tell how many to expect with this one.
    share = _equals(y) / len(rows)
    is_copy = (_equals(x) - _equals(whole)) * share <= _EXPECTED * (1 - share)
    _, first, which = np.unique(whole, return_index=True, return_inverse=True)
    return np.where(is_copy, first[which], rows)


def _numbers_rows(values: np.ndarray, sites: np.ndarray) -> bool:
    """Whether it counts the rows of the table or of each site, in any order."""
    span, largest = np.ptp(values), np.bincount(sites).max()  # NaN if a value is missing
    if not largest - 1 <= span < 2 * len(values) or (values % 1).any():
        return False
    if values.min() in (0, 1) and span < 2 * largest:
        values = values + sites * (span + 1)
    return len(pd.unique(values)) == len(values)


def _hash_rows(columns: list[np.ndarray], shift: np.ndarray | None = None) -> np.ndarray:
    """With a permutation as `shift`, each cell of a hashed row comes from another row."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        bits = np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)
        hashes = _mix(hashes if shift is None else hashes[shift], bits)
    return hashes


def _mix(hashes: np.ndarray, bits: np.ndarray) -> np.ndarray:
    mixed = (hashes + (bits ^ (bits >> 32))) * _ODD  # a float's low bits are often all zero
    return (mixed ^ (mixed >> 29)) * _ODD


def _next_at_site(sites: np.ndarray) -> np.ndarray:
    """For each row, the next one in a random cycle through its site's rows."""
    order = np.random.default_rng(0).permutation(len(sites))
    order = order[np.argsort(sites[order], kind="stable")]
    sizes = np.bincount(sites)
    sizes = sizes[sizes > 0]
    following = np.roll(order, -1)
    following[sizes.cumsum() - 1] = order[sizes.cumsum() - sizes]
    return following[np.argsort(order)]


def _equals(hashes: np.ndarray) -> np.ndarray:
    """For each row, how many rows have its hash."""
    codes = pd.factorize(hashes)[0]
    return np.bincount(codes)[codes]
