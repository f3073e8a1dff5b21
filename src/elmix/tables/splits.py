"""Training, test and held-out rows. The test rows do not depend on the held-out share."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from elmix.config.built_in import Shares
from elmix.config.tables import TableOptions
from elmix.core.seeds import derive_seed
from elmix.core.text import WARNING, quoted
from elmix.data.shares import deal_folds, split_indices
from elmix.errors import InputError
from elmix.tables.cuts import END, KEYS, NO_KEY, RowsBelow, find_cuts, flip
from elmix.tables.groups import Groups, extremes, identifier_keys
from elmix.tables.read.dates import date_text
from elmix.tables.read.table import Table
from elmix.tables.schema.plan import PlannedSplit
from elmix.tables.setup import Setup
from elmix.tables.sites import SiteRows, Sites

_TRAIN, _HELDOUT, _TEST, _WITHHELD = range(4)  # the side that a row is on


@dataclass(frozen=True)
class Split:
    name: str
    table: Table
    train: np.ndarray
    test: np.ndarray
    heldout: np.ndarray
    # Rows that lie across a cut in time from the rest of their group. Only a refit trains on them.
    withheld: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def spare(self) -> np.ndarray:
        return np.concatenate([self.test, self.withheld])


def split_sites(
    sites: Sites, plan: PlannedSplit, groups: Groups | None, setup: Setup
) -> list[Split]:
    """Collective."""
    options, seed, notes = setup.options, setup.context.seed, setup.notes
    test = 0.0 if options.test else options.test_share
    heldout = 0.0 if options.heldout or setup.context.folds else options.heldout_share
    if (plan.how == "rows" and groups is None) or not test + heldout:
        if test + heldout:
            notes.append(f"split: rows at random, with seed {seed}")
        shares = Shares(test_share=test, heldout_share=heldout)
        return [_split_rows(site, shares, seed) for site in sites.here]
    is_timed = plan.how == "time"
    keys = _keys_of_sites(sites.here, plan, None if is_timed else groups, seed, "split")
    finest = 1 if is_timed else _finest(groups, setup)
    cuts = find_cuts(
        _rows_below(sites, keys, setup), 2, lambda part, *_: (test, heldout)[part], finest
    )
    if test and cuts[0] == END:
        column = plan.column if is_timed else plan.group or plan.column
        if not column:
            raise InputError("data.path: all rows are copies of one, so none is left to test on")
        setting = "time" if options.time else "group" if options.group else "split_by"
        raise InputError(f"data.{setting}: {quoted(column)} has only one value to split by")
    notes.append(_describe(plan, groups, setup, cuts[0]))
    if is_timed:
        sides = _sides_in_time(sites, plan, groups, cuts, setup)
    else:
        sides = [_sides(key, cuts) for key in keys]
    splits = []
    for site, side in zip(sites.here, sides, strict=True):
        for given_up in (_HELDOUT, _TEST, _WITHHELD):  # by a site with too few groups to spare one
            if not (side == _TRAIN).any():
                side[side == given_up] = _TRAIN
        parts = (site.rows[side == each] for each in (_TRAIN, _TEST, _HELDOUT, _WITHHELD))
        splits.append(Split(site.name, site.table, *parts))
    return splits


def _sides(keys: np.ndarray, cuts: list[int]) -> np.ndarray:
    return np.searchsorted(cuts[::-1], keys, side="right")


def _sides_in_time(
    sites: Sites, plan: PlannedSplit, groups: Groups | None, cuts: list[int], setup: Setup
) -> list[np.ndarray]:
    """For each site, the side of each row. No group is on two sides, and no test row is early."""
    options = setup.options

    def sides_at(table: Table, rows: np.ndarray | slice, cuts: list[int]) -> np.ndarray:
        sides = _sides(times[table][rows], cuts)
        if groups is None:
            return sides
        # A group that spans a cut keeps either its earliest side or its latest, by a coin.
        first, last = extremes(sides, groups.numbers[table][rows])
        kept = np.where(groups.keys[table][rows] % 2, last, first)
        return np.where(sides == kept, sides, _WITHHELD)

    times = {table: _sort_keys(table, plan, setup.context.seed) for table in sites.tables}
    of_tables = {table: sides_at(table, slice(None), cuts) for table in sites.tables}
    sides = []
    for site in sites.here:
        side, own = of_tables[site.table][site.rows], times[site.table][site.rows]
        if own.min() >= cuts[0]:
            title = f"site {quoted(site.name)}" if site.name else "the table"
            cause = f"every row of {title} falls among the test rows of {quoted(plan.column)}"
            if not (options.time or setup.rules.keeps_groups):
                raise InputError(
                    f"data.split_by: {cause}; lower data.test_share, or use data.split=rows"
                )
            site.table.remark(
                f"late {site.name}",
                f"{WARNING}{cause}, so it trains on its own earlier rows, which may flatter the"
                " other sites' errors",
            )
            cut = max(np.quantile(own, 1 - options.test_share, method="higher"), own.min() + 1)
            side = sides_at(site.table, site.rows, [cut, cut])
        sides.append(side)
    return sides


def fold_groups(
    sites: Sites, splits: list[Split], plan: PlannedSplit, groups: Groups | None, setup: Setup
) -> dict[str, np.ndarray]:
    """Collective: by site, the folds of its training and spare rows, if some rows must share one.

    Even after a split by time, dates are dealt at random: in blocks of time, a site that was open
    for a short while would lie in one fold.
    """
    folds, notes, seed = setup.context.folds, setup.notes, setup.context.seed
    if not folds or (plan.how == "rows" and groups is None):
        return {}
    training = [SiteRows(split.name, split.table, split.train) for split in splits]
    keys = _keys_of_sites(training, _unordered(plan), groups, seed, "folds")
    cuts = find_cuts(
        _rows_below(sites, keys, setup),
        folds - 1,
        lambda part, left, rows: left / (folds - part) / rows,
        _finest(groups, setup),
    )
    if len({*cuts, END}) < folds:
        if groups is not None and plan.column:  # the groups matter more than the dates
            return fold_groups(sites, splits, replace(plan, column=""), groups, setup)
        column = plan.column or plan.group
        notes.append(
            f"{WARNING}{quoted(column) if column else 'the table'} has too few values for {folds}"
            " folds, so folds are rows at random, which flatters the held-out error"
        )
        return {}
    if plan.column and not plan.group:
        notes.append(f"rows with one value of {quoted(plan.column)} share a fold, at all sites")
    spare = [SiteRows(s.name, s.table, s.spare if setup.refits else s.test[:0]) for s in splits]
    late = _keys_of_sites(spare, _unordered(plan), groups, seed, "spare")
    # A group may have both training and spare rows after a split by time. After any other, test
    # rows were chosen for their high keys, so the cuts would put them all in one fold.
    may_span = groups is not None and plan.how == "time"
    dealt = {}
    for site, key, more in zip(training, keys, late, strict=True):
        own = np.concatenate([_sides(key, cuts), _sides(more, cuts) if may_span else more % folds])
        if groups is not None and len(np.unique(key)) == 1:
            # Otherwise one member would know nothing of a site that has a single group.
            own[: len(key)] = deal_folds(len(key), folds, derive_seed(seed, "folds", site.name))
        dealt[site.name] = own
    return dealt


def groups_of_sites(
    splits: list[Split], plan: PlannedSplit, groups: Groups | None, seed: int
) -> dict[str, np.ndarray]:
    """By site, a key that is equal for rows with one group or date, at any site.

    The test rows come first, and then the training and the held-out rows.
    """
    if plan.how == "rows" and groups is None:
        return {}
    sites = [
        SiteRows(s.name, s.table, np.concatenate([s.test, s.train, s.heldout])) for s in splits
    ]
    keys = _keys_of_sites(sites, _unordered(plan), groups, seed, "tests")
    return {site.name: key for site, key in zip(sites, keys, strict=True)}


def groups_of_given_tests(table: Table, plan: PlannedSplit, seed: int) -> np.ndarray | None:
    """The same for each row of `data.test`, if it has the column of groups or of dates."""
    if plan.group and (column := table.find(plan.group)):
        keys = identifier_keys(column, seed)
    elif plan.column and table.find(plan.column):
        keys = _sort_keys(table, _unordered(plan), seed)
    else:
        return None
    return np.where(keys == NO_KEY, _random(seed, "tests").integers(KEYS, size=len(keys)), keys)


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


def _unordered(plan: PlannedSplit) -> PlannedSplit:
    """The plan whose keys put times in a random order."""
    return replace(plan, how="groups")


def _keys_of_sites(
    sites: list[SiteRows], plan: PlannedSplit, groups: Groups | None, seed: int, purpose: str
) -> list[np.ndarray]:
    """The sort keys of each site's rows."""

    def of_table(table: Table) -> np.ndarray:
        if groups is None:
            return _sort_keys(table, plan, seed)
        if not plan.column:
            return groups.keys[table]
        return groups.keys_by_date(table, _sort_keys(table, plan, seed))

    keys_of = {table: of_table(table) for table in {site.table for site in sites}}
    keys = [keys_of[site.table][site.rows] for site in sites]
    for site, key in zip(sites, keys, strict=True):
        # A row with no group is a group of its own.
        if plan.how == "groups" and (alone := key == NO_KEY).any():
            key[alone] = _random(seed, purpose, site.name).integers(KEYS, size=alone.sum())
    return keys


def _rows_below(sites: Sites, keys: list[np.ndarray], setup: Setup) -> RowsBelow:
    ordered = np.sort(np.concatenate([np.empty(0, np.int64), *keys]))
    sums, own = setup.context.sums, slice(len(keys))  # one share for all the sites here, if any
    return lambda at: sites.total(sums, "rows below cuts", ordered.searchsorted([at])[own]).tolist()


def _finest(groups: Groups | None, setup: Setup) -> int:
    """A group's whole key is a hash of its name, against which a guess could be checked.

    Hashes of identifiers are counted in only 64 ranges, each of which fits a 64th of all guesses.
    """
    if groups is not None and groups.are_hashes:
        return KEYS // 64
    return 2**49 if setup.rules.totals_only else 1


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


def _describe(plan: PlannedSplit, groups: Groups | None, setup: Setup, cut: int) -> str:
    column, seed = quoted(plan.column), setup.context.seed
    if plan.how == "rows" or (plan.how == "groups" and groups is not None and groups.are_hashes):
        what = f"whole groups of {quoted(plan.group)}" if plan.group else "rows and their copies"
        shared = f"; a date of {column} may be on both sides" if plan.column else ""
        return f"split: {what} at random, with seed {seed}{shared}"
    if plan.how == "groups":
        unit = "dates" if plan.is_date else "groups"
        hint = "" if setup.options.split_by else " (data.time tests on the latest ones instead)"
        if plan.group:
            hint = f", except where one {quoted(plan.group)} has several{hint}"
        return f"split: whole {unit} of {column} at random, with seed {seed}{hint}"
    text = f"split: in order of {column}: training rows, then held-out rows, then test rows"
    spans = ""
    if plan.group:
        others = "wait for the refit" if setup.refits else "are left out"
        spans = f"; of a {quoted(plan.group)} with rows on both sides, those on one side {others}"
    if cut == END:
        return text + spans
    bounds = flip(np.array([cut - 1, cut])).view(np.float64).tolist()
    # The cut is a value of the column, or the float just above one.
    value = min(reversed(bounds), key=lambda bound: len(repr(bound)))
    word = "from" if value == bounds[1] else "after"
    return f"{text} {word} {date_text(value) if plan.is_date else f'{value:.12g}'}{spans}"
