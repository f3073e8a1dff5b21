"""The rows that stay on one side of every split: those of one patient, and copies of one row."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from elmix.core.seeds import derive_seed
from elmix.core.text import counted, quoted
from elmix.tables.copies import cell_values, find_originals
from elmix.tables.cuts import KEYS, NO_KEY
from elmix.tables.read.table import Cell, Column, Table
from elmix.tables.schema.plan import ColumnKind, ColumnPlan, PlannedFeature
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites

_TURN_OFF = "data.group=false turns this off"
_UNKNOWN = frozenset({"unknown", "unk", "anonymous", "anon", "guest"})
_PLACEHOLDER = re.compile(r"0|-\d+|9{3,}")  # which could also be a real identifier


@dataclass(frozen=True)
class Groups:
    """By table, for each of its rows. A row that is tied to no other is a group of its own."""

    numbers: dict[Table, np.ndarray]  # of the row's group, from 0
    keys: dict[Table, np.ndarray]  # which put the groups in a random order
    are_hashes: bool  # of identifiers, so that sites agree without seeing each other's

    def keys_by_date(self, table: Table, dates: np.ndarray) -> np.ndarray:
        """A group with one date takes that date's key, so dates stay whole where groups allow."""
        if self.are_hashes:  # another site may have the group on another date
            return self.keys[table]
        low, high = extremes(dates, self.numbers[table])
        return np.where((low == high) & (low != NO_KEY), dates, self.keys[table])


def find_groups(sites: Sites, plan: ColumnPlan, setup: Setup) -> Groups | None:
    """Collective. None if no rows belong together.

    One table is grouped as a whole, so the result does not depend on which sites a rank hosts.
    """
    options, name, tables = setup.options, plan.split.group, sites.tables
    seeks_copies = setup.rules.keeps_groups and options.may_guess_groups
    if not (name or seeks_copies):
        return None
    places = {table: _site_numbers(table, sites) for table in tables}
    originals, copies = {table: np.arange(len(table)) for table in tables}, 0
    if seeks_copies:
        originals = {table: _originals(table, places[table], plan, setup) for table in tables}
        own = np.array([(of != np.arange(len(of))).sum() for of in originals.values()], np.int64)
        copies = int(sites.total(setup.context.sums, "copied rows", own, of_tables=True))
    if name:
        is_asked = options.group or (options.split_by and not plan.split.column)
        why = "" if is_asked else f", because it looks like an identifier and repeats; {_TURN_OFF}"
        setup.notes.append(f"rows with one {quoted(name)} stay on one side of every split{why}")
    if copies:
        setup.notes.append(
            f"{counted(copies, 'row is a copy', 'rows are copies')} of another, and copies stay on"
            f" one side of every split{'' if name else f'; {_TURN_OFF}'}"
        )
    if not (name or copies):
        return None
    groups, seed = Groups({}, {}, bool(name) and not sites.one_table), setup.context.seed
    for table in tables:
        codes, labels = identifier_codes(table.find(name) if name else None, len(table))
        numbers = groups.numbers[table] = _join(codes, originals[table])
        owner = "" if sites.one_table else next(s.name for s in sites.here if s.table is table)
        draw = np.random.default_rng(derive_seed(seed, "groups", owner))
        keys = _even_keys(numbers, places[table], _classes(table, plan), draw)
        if groups.are_hashes:
            keys[numbers[codes >= 0]] = _hashes(labels, seed)[codes[codes >= 0]]
        groups.keys[table] = keys[numbers]
    return groups


def identifier_keys(column: Column, seed: int) -> np.ndarray:
    """For each row, a hash of its identifier, or `NO_KEY`."""
    codes, labels = identifier_codes(column, len(column.table))
    return np.append(_hashes(labels, seed), NO_KEY)[codes]


def extremes(values: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the least and the greatest value in its group."""
    by_group = pd.Series(values).groupby(numbers)
    return by_group.transform("min").to_numpy(), by_group.transform("max").to_numpy()


def _hashes(labels: list[str], seed: int) -> np.ndarray:
    return np.array([derive_seed(seed, "group", label) % KEYS for label in labels], np.int64)


def _site_numbers(table: Table, sites: Sites) -> np.ndarray:
    """Each row's site, numbered from the smallest."""
    if sites.is_dealt or not sites.one_table:
        return np.zeros(len(table), np.int64)
    codes, texts = table.require(sites.column or "", "data.site").distinct
    codes = np.unique(np.array(texts, object), return_inverse=True)[1][codes]
    return np.argsort(np.argsort(np.bincount(codes), kind="stable"))[codes]


def _classes(table: Table, plan: ColumnPlan) -> np.ndarray:
    if not plan.target.classes:
        return np.zeros(len(table), np.int64)
    return table.require(plan.target.names[0], "data.target").labels[0] + 1


def _originals(table: Table, places: np.ndarray, plan: ColumnPlan, setup: Setup) -> np.ndarray:
    """Only the features and the target are compared, and only in rows that have a target."""
    features = plan.features
    if setup.earlier is not None:
        features = [PlannedFeature(each.name, each.kind) for each in setup.earlier.features]
    targets = [table.require(name, "data.target") for name in plan.target.names]
    rows = np.flatnonzero(targets[0].kinds != np.int8(Cell.BLANK))
    cut = rows if len(rows) < len(table) else slice(None)  # a slice copies nothing
    x = [cell_values(table.require(f.name, "data.path"), f.kind)[cut] for f in features]
    kind: ColumnKind = "category" if plan.target.classes else "number"
    y = [cell_values(target, kind)[cut] for target in targets]
    originals = np.arange(len(table))
    if len(rows):
        originals[rows] = rows[find_originals(x, y, places[rows])]
    return originals


def identifier_codes(column: Column | None, rows: int) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the labels, or −1 if it has none. "007" is "7", and "p1" is "P1"."""
    if column is None:
        return np.full(rows, -1), []
    codes, written = column.labels
    sizes = np.bincount(codes + 1, minlength=len(written) + 1)[1:]
    is_large = sizes > 10 * np.median(sizes if written else 0)
    blanks = column.table.blanks | _UNKNOWN
    labels = [
        None if text in blanks or (large and _PLACEHOLDER.fullmatch(text)) else text.lstrip("0")
        for text, large in zip(map(str.casefold, written), is_large, strict=True)
    ]
    merged, distinct = pd.factorize(np.array(labels, object))
    return np.append(merged, -1)[codes], distinct.tolist()


def _join(codes: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """The groups that rows form by sharing an identifier or an original."""
    rows = np.arange(len(codes))
    by_name = pd.factorize(np.where(codes >= 0, codes, -1 - rows))[0]
    if (originals == rows).all():
        return by_name
    # scipy is slow to import.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def linked(to: np.ndarray) -> np.ndarray:
        links = coo_array((np.ones(len(rows)), (by_name, by_name[to])), (by_name.max() + 1,) * 2)
        return connected_components(links, directed=False)[1][by_name]

    joined = linked(originals)
    # A row that many patients have, such as an empty form, must not chain them all together.
    if np.bincount(joined).max() > max(4 * np.bincount(by_name).max(), len(rows) / 20):
        return linked(np.where(codes >= 0, rows, originals))
    return joined


def _even_keys(
    numbers: np.ndarray, places: np.ndarray, classes: np.ndarray, draw: np.random.Generator
) -> np.ndarray:
    """Each group's key. They are evenly spaced, so a cut takes its share of each site and class.

    A group at several sites counts at the smallest, which suits identifiers that restart at 1.
    """
    first = np.unique(numbers, return_index=True)[1]
    site, kind = extremes(places, numbers)[0][first], classes[first]
    strata = pd.factorize(site * (kind.max() + 1) + kind)[0]
    in_class = _even(strata, draw.permutation(len(first)), draw)
    return _even(site, in_class, draw)


def _even(strata: np.ndarray, order: np.ndarray, draw: np.random.Generator) -> np.ndarray:
    """Keys at equal steps within each stratum, which follow `order` from a random start."""
    sizes = np.bincount(strata)
    ranks = np.argsort(np.lexsort((order, strata))) - (sizes.cumsum() - sizes)[strata]
    steps = (KEYS // sizes.clip(1) - 1) | 1  # odd, so that a key's last bits take turns too
    return draw.integers(steps)[strata] + ranks * steps[strata]
