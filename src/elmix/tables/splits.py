"""Training, test and held-out rows. The test rows do not depend on the held-out share."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from elmix.config.built_in import Shares
from elmix.config.tables import TableOptions
from elmix.core.seeds import derive_seed
from elmix.core.text import WARNING, quoted
from elmix.data.shares import split_indices
from elmix.errors import InputError
from elmix.tables.cuts import END, NO_KEY, RowsBelow, find_cuts, flip
from elmix.tables.read.dates import date_text
from elmix.tables.read.table import Table
from elmix.tables.schema.plan import PlannedSplit
from elmix.tables.setup import Setup
from elmix.tables.sites import SiteRows, Sites


@dataclass(frozen=True)
class Split:
    name: str
    table: Table
    train: np.ndarray
    test: np.ndarray
    heldout: np.ndarray


def split_sites(sites: Sites, plan: PlannedSplit, setup: Setup) -> list[Split]:
    """Collective."""
    options, seed, notes = setup.options, setup.context.seed, setup.notes
    test = 0.0 if options.test else options.test_share
    heldout = 0.0 if options.heldout or setup.context.folds else options.heldout_share
    if plan.how == "rows" or not test + heldout:
        if test + heldout:
            notes.append(f"split: rows at random, with seed {seed}")
        shares = Shares(test_share=test, heldout_share=heldout)
        return [_split_rows(site, shares, seed) for site in sites.here]
    keys = _keys_of_sites(sites.here, plan, seed, "split")
    rows_below = _rows_below(sites, keys, setup)
    test_from, heldout_from = find_cuts(
        rows_below, 2, lambda part, *_: (test, heldout)[part], _finest(plan.how, setup)
    )
    if test and test_from == END:
        raise InputError(f"data.split_by: {quoted(plan.column)} has only one value to split by")
    notes.append(_describe(plan, options, seed, test_from))
    splits = []
    for site, key in zip(sites.here, keys, strict=True):
        is_test = key >= test_from
        is_heldout = (key >= heldout_from) & ~is_test
        if is_test.all() and plan.how == "time":
            title = f"site {quoted(site.name)}" if site.name else "the table"
            raise InputError(
                f"data.split_by: every row of {title} falls among the test rows of"
                f" {quoted(plan.column)}; lower data.test_share, or use data.split=rows"
            )
        if is_test.all():
            is_test[:] = False  # too few groups to spare one
        if (is_test | is_heldout).all():
            is_heldout[:] = False
        masks = (~is_test & ~is_heldout, is_test, is_heldout)
        splits.append(Split(site.name, site.table, *(site.rows[mask] for mask in masks)))
    return splits


def fold_groups(
    sites: Sites, splits: list[Split], plan: PlannedSplit, setup: Setup
) -> dict[str, np.ndarray]:
    """Collective: by site, the folds of its training and spare rows, if they follow a column.

    Even after a split by time, dates are dealt at random: in blocks of time, a site that was open
    for a short while would lie in one fold.
    """
    folds, column, notes = setup.context.folds, quoted(plan.column), setup.notes
    if not folds or plan.how == "rows":
        return {}
    training = [SiteRows(split.name, split.table, split.train) for split in splits]
    plan, seed = replace(plan, how="groups"), setup.context.seed
    keys = _keys_of_sites(training, plan, seed, "folds")
    rows_below = _rows_below(sites, keys, setup)
    cuts = find_cuts(
        rows_below,
        folds - 1,
        lambda part, left, rows: left / (folds - part) / rows,
        _finest("groups", setup),
    )
    if len({*cuts, END}) < folds:
        notes.append(
            f"{WARNING}{column} has too few values for {folds} folds, so folds are rows at"
            " random, which flatters the held-out error"
        )
        return {}
    notes.append(f"rows with one value of {column} share a fold, at all sites")
    # Test rows were chosen for their high keys, so the cuts would put them all in one fold.
    spare = [SiteRows(s.name, s.table, s.test if setup.refits else s.test[:0]) for s in splits]
    late = _keys_of_sites(spare, plan, seed, "spare")
    return {
        site.name: np.concatenate([np.searchsorted(cuts[::-1], key, side="right"), more % folds])
        for site, key, more in zip(training, keys, late, strict=True)
    }


def groups_of_tests(splits: list[Split], plan: PlannedSplit, seed: int) -> dict[str, np.ndarray]:
    """By site, a key that is equal for test rows with one group or date, at any site."""
    if plan.how == "rows":
        return {}
    tested = [SiteRows(split.name, split.table, split.test) for split in splits]
    keys = _keys_of_sites(tested, replace(plan, how="groups"), seed, "tests")
    return {site.name: key for site, key in zip(tested, keys, strict=True)}


def deal(rows: int, names: list[str], options: TableOptions, seed: int) -> dict[str, np.ndarray]:
    """Each agent's bootstrap sample of a table with no sites."""
    if options.rows_per_agent is None and rows < len(names):
        raise InputError(f"agents: {rows} training rows are too few for {len(names)} agents")
    size = options.rows_per_agent or rows // len(names)
    if size > rows and not options.replacement:
        raise InputError(
            f"data.rows_per_agent: there are only {rows:,} training rows; lower it, or set"
            " data.replacement=true"
        )
    if options.replacement or size * len(names) > rows:
        return {
            name: _random(seed, "bootstrap", name).choice(rows, size, replace=options.replacement)
            for name in names
        }
    order = _random(seed, "bootstrap").permutation(rows)
    dealt = order if options.rows_per_agent is None else order[: size * len(names)]
    return dict(zip(names, np.array_split(dealt, len(names)), strict=True))


def deal_heldout(rows: int, names: list[str], seed: int) -> dict[str, np.ndarray]:
    """Each agent's part of the held-out rows of a table with no sites."""
    order = _random(seed, "deal held-out").permutation(rows)
    return dict(zip(names, np.array_split(order, len(names)), strict=True))


def _random(seed: int, *purpose: str) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, *purpose))


def _split_rows(site: SiteRows, shares: Shares, seed: int) -> Split:
    seed = derive_seed(seed, "split", site.name)
    parts = split_indices(len(site.rows), shares, seed, heldout_from=5)
    train, held, tested = (np.sort(site.rows[part]) for part in parts)
    return Split(site.name, site.table, train, tested, held)


def _keys_of_sites(
    sites: list[SiteRows], plan: PlannedSplit, seed: int, purpose: str
) -> list[np.ndarray]:
    """The sort keys of each site's rows."""
    keys_of = {table: _sort_keys(table, plan, seed) for table in {site.table for site in sites}}
    keys = [keys_of[site.table][site.rows] for site in sites]
    for site, key in zip(sites, keys, strict=True):
        # A row with no group is a group of its own.
        if plan.how == "groups" and (alone := key == NO_KEY).any():
            key[alone] = _random(seed, purpose, site.name).integers(2**62, size=alone.sum())
    return keys


def _rows_below(sites: Sites, keys: list[np.ndarray], setup: Setup) -> RowsBelow:
    ordered = np.sort(np.concatenate([np.empty(0, np.int64), *keys]))
    sums, own = setup.context.sums, slice(len(keys))  # one share for all the sites here, if any
    return lambda at: sites.total(sums, "rows below cuts", ordered.searchsorted([at])[own]).tolist()


def _finest(how: str, setup: Setup) -> int:
    """A group's whole key is a hash of its name, against which a guess could be checked."""
    return 2**49 if how == "groups" and setup.rules.totals_only else 1


def _sort_keys(table: Table, plan: PlannedSplit, seed: int) -> np.ndarray:
    """Integers that put rows in order of time, or their groups in an order drawn from the seed."""
    column = table.require(plan.column, "data.split_by")
    if plan.is_date:
        values = column.dates if plan.how == "time" else column.likely_dates
        values = np.floor(values) if plan.by_day else values
    elif plan.how == "time":
        values = column.numbers
    else:
        codes, labels = column.labels
        return _hashed(seed, [label.casefold() for label in labels])[codes]
    if plan.how == "time":
        return np.where(np.isnan(values), NO_KEY, flip((values + 0.0).view(np.int64)))
    codes, distinct = pd.factorize(values)
    return _hashed(seed, [str(value) for value in distinct.tolist()])[codes]


def _hashed(seed: int, groups: list[str]) -> np.ndarray:
    return np.array([*(derive_seed(seed, "group", name) >> 1 for name in groups), NO_KEY])


def _describe(plan: PlannedSplit, options: TableOptions, seed: int, cut: int) -> str:
    column = quoted(plan.column)
    if plan.how == "groups":
        unit = "dates" if plan.is_date else "groups"
        hint = "" if options.split_by else " (data.split=time tests on the latest dates instead)"
        return f"split: whole {unit} of {column} at random, with seed {seed}{hint}"
    text = f"split: in order of {column}: training rows, then held-out rows, then test rows"
    if cut == END:
        return text
    bounds = flip(np.array([cut - 1, cut])).view(np.float64).tolist()
    # The cut is a value of the column, or the float just above one.
    value = min(reversed(bounds), key=lambda bound: len(repr(bound)))
    word = "from" if value == bounds[1] else "after"
    return f"{text} {word} {date_text(value) if plan.is_date else f'{value:g}'}"
