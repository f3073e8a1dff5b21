"""From the options to encoded arrays, on every rank at once. docs/privacy.md lists what is sent."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.cell_errors import cells_stay_here
from elmix.core.seeds import derive_seed
from elmix.data.messages import RowCounts
from elmix.data.shares import deal_folds
from elmix.errors import InputError
from elmix.federation.agree import agree, collect
from elmix.tables.encoding import RowEncoder
from elmix.tables.extra_tables import Pair, given_tests, read_labelled
from elmix.tables.notes import describe_rows, describe_sites, gather_remarks
from elmix.tables.read.table import Table
from elmix.tables.schema.codes import settle_codes
from elmix.tables.schema.encoders import fit_encoding
from elmix.tables.schema.plan import (
    ColumnPlan,
)
from elmix.tables.schema.planning import plan_columns
from elmix.tables.schema.rules import Rules
from elmix.tables.schema.survey import Survey, survey_sites
from elmix.tables.schema.targets import (
    settle_target,
)
from elmix.tables.schema.warm_start import with_read_options
from elmix.tables.side import settle_side
from elmix.tables.sites import Sites, open_sites
from elmix.tables.splits import Split, deal, deal_heldout, fold_groups, split_sites

if TYPE_CHECKING:
    from elmix.data.federation import DataContext
    from elmix.federation.sums import Sums


@dataclass(frozen=True)
class Prepared:
    """Nothing that was split off has been sent yet."""

    sites: Sites
    encoder: RowEncoder
    train: dict[str, Pair]  # of the sites hosted here
    test: dict[str, Pair]
    held: dict[str, Pair]  # "" has those of a table with no sites, if they go to the principal
    folds: dict[str, np.ndarray]  # of the training rows, unless they can be dealt one by one
    counts: dict[str, RowCounts]  # on rank 0: of all sites
    heldout: tuple[np.ndarray, np.ndarray, np.ndarray] | None  # on rank 0: data.heldout, and sites
    side: np.ndarray | None  # on rank 0
    side_columns: list[str]  # on rank 0: the names of the columns of `side`
    notes: list[str]


def prepare(options: TableOptions, context: "DataContext") -> Prepared:
    with cells_stay_here(context.group.size > 1):
        return _prepare(options, context)


def _prepare(options: TableOptions, context: "DataContext") -> Prepared:
    group = context.group
    earlier = None if context.encoding is None else RowEncoder.from_json(context.encoding)
    options = with_read_options(options, earlier)
    rules = Rules.of(options.rules_version, context.auto_rules)
    notes: list[str] = []
    opened = open_sites(options, context, notes)
    if opened.is_dealt and (options.side or options.side_columns):
        raise InputError("side information describes sites: name their column with data.site")
    sites, plan = _settle_plan(opened, options, rules, earlier, context.sums, notes)
    splits = split_sites(sites, plan.split, options, context, notes)
    folds = fold_groups(sites, splits, plan.split, context, notes)
    if earlier is None:
        features, target = fit_encoding(sites, splits, plan, rules, context.sums, notes)
    else:
        features, target = earlier.features, earlier.target
    principals_tables: list[Table] = []
    whole = opened.without(sites.skipped)  # a row without a target may hold side information
    side_features, side_columns, side = settle_side(
        whole, plan, options, rules, context, principals_tables
    )
    encoder = RowEncoder(
        features, target, sites.column, sites.names, side_features, options, plan.locale
    )

    train, test, held = _encode_splits(splits, encoder)
    if earlier is not None:
        for table in sites.tables:
            encoder.remark_on_new_categories(table, is_sent=True)
    if sites.is_dealt and sites.here:
        samples = deal(len(train[""][1]), sites.names, options, context.seed)
        folds = _deal_folds(folds.get(""), samples, context)
        train, test, held = _deal_out(train[""], test[""], held[""], samples, sites, context)
    heldout = None
    if options.heldout is not None and group.is_principal:
        heldout = read_labelled(
            options, context.tables, "heldout", encoder, plan, principals_tables
        )
    if options.test is not None:
        test = given_tests(options, sites, encoder, plan, context, principals_tables)

    own = {
        name: RowCounts(*(len(by[name][1]) if name in by else 0 for by in (train, test, held)))
        for name in train | held
    }
    counts = collect(group, own)
    remarks = gather_remarks(group, sites, principals_tables)
    if group.is_principal:
        closing = describe_rows(options, sites, counts, heldout, side_columns)
        notes = [*describe_sites(options, sites), *remarks, *notes, *closing]
    return Prepared(
        sites, encoder, train, test, held, folds, counts, heldout, side, side_columns, notes
    )


def _settle_plan(
    sites: Sites,
    options: TableOptions,
    rules: Rules,
    earlier: RowEncoder | None,
    sums: "Sums",
    notes: list[str],
) -> tuple[Sites, ColumnPlan]:
    """The sites and rows that have a target, and the part that each column plays."""
    found: list[str] = []
    plan = agree(
        sums.group,
        survey_sites(sites, options, rules),
        lambda sent: plan_columns(Survey(sent, options, rules), sites.column, earlier, found),
    )
    for table in sites.tables:
        table.locale = plan.locale
    codes = settle_codes(sites, plan, options, rules, earlier, sums, found)
    plan = replace(plan, missing_codes=codes)
    labelled, target = settle_target(sites, plan, options, rules, earlier, sums, found)
    if labelled.skipped != sites.skipped:
        # Once more, so that the sites which are left out have no say in the plan.
        return _settle_plan(sites.without(labelled.skipped), options, rules, earlier, sums, notes)
    notes += found
    return labelled, replace(plan, target=target)


def _deal_out(
    train: Pair,
    test: Pair,
    held: Pair,
    samples: dict[str, np.ndarray],
    sites: Sites,
    context: "DataContext",
) -> list[dict[str, Pair]]:
    """The pairs of this rank's agents, from those of a table with no sites."""
    mine = sites.by_rank[context.group.rank]

    def hands(pair: Pair, rows: dict[str, np.ndarray]) -> dict[str, Pair]:
        return {name: (pair[0][rows[name]], pair[1][rows[name]]) for name in mine}

    if context.heldout_at_sites:
        held_by = hands(held, deal_heldout(len(held[1]), sites.names, context.seed))
    else:
        held_by = {"": held} if context.group.rank == context.hosts.start else {}
    return [hands(train, samples), dict.fromkeys(mine, test), held_by]


def _deal_folds(
    folds: np.ndarray | None, samples: dict[str, np.ndarray], context: "DataContext"
) -> dict[str, np.ndarray]:
    """The agents' folds, from those of a table with no sites. Copies of a row share its fold."""
    drawn = np.bincount(np.concatenate([*samples.values()]))
    if folds is None and context.folds and drawn.max() > 1:
        folds = deal_folds(len(drawn), context.folds, derive_seed(context.seed, "folds"))
    return {} if folds is None else {name: folds[rows] for name, rows in samples.items()}


def _encode_splits(splits: list[Split], encoder: RowEncoder) -> list[dict[str, Pair]]:
    """Training, test and held-out pairs by site. Each table is encoded once, and then cut up."""
    encoded: list[dict[str, Pair]] = [{}, {}, {}]
    by_table: dict[Table, list[Split]] = {}
    for split in splits:
        by_table.setdefault(split.table, []).append(split)
    for table, its_splits in by_table.items():
        pieces = [
            (pairs, split.name, rows)
            for split in its_splits
            for pairs, rows in zip(encoded, (split.train, split.test, split.heldout), strict=True)
        ]
        order = np.concatenate([rows for _, _, rows in pieces])
        x, y = encoder.inputs(table, order, "data.path"), encoder.target.encode(table, order)
        start = 0
        for pairs, name, rows in pieces:
            pairs[name] = x[start : start + len(rows)], y[start : start + len(rows)]
            start += len(rows)
    return encoded
