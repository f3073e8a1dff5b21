"""From the options to encoded arrays, on every rank at once. docs/privacy.md lists what is sent."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.seeds import derive_seed
from elmix.core.text import quoted
from elmix.data.messages import RowCounts
from elmix.data.shares import deal_folds
from elmix.errors import InputError
from elmix.federation.agree import collect, hand_out
from elmix.federation.cover import require_other_sites
from elmix.tables.absent import add_absent
from elmix.tables.agreed.checking import describe_unused
from elmix.tables.agreed.plan import plan_from_schema, refuse_other_schema
from elmix.tables.agreed.schema import Schema
from elmix.tables.comparison import compare_sites, warn_of_worded_targets
from elmix.tables.encoding import RowEncoder
from elmix.tables.extra_tables import Pair, given_tests, read_labelled
from elmix.tables.groups import find_groups
from elmix.tables.notes import describe_rows, describe_sites, gather_remarks, own_notes
from elmix.tables.schema.codes import settle_codes
from elmix.tables.schema.encoders import fit_encoding
from elmix.tables.schema.keys import find_keys
from elmix.tables.schema.plan import ColumnPlan
from elmix.tables.schema.planning import plan_columns
from elmix.tables.schema.rules import Rules
from elmix.tables.schema.spellings import settle_yes_no
from elmix.tables.schema.survey import take_survey
from elmix.tables.schema.survival import refuse_other_event, settle_event, warn_of_censoring
from elmix.tables.schema.targets import settle_target, without_blank_targets
from elmix.tables.schema.time_zones import settle_zones
from elmix.tables.schema.warm_start import with_read_options
from elmix.tables.setup import Setup
from elmix.tables.side import settle_side
from elmix.tables.site_weights import settle_weighting, without_weightless
from elmix.tables.sites import Sites, open_sites
from elmix.tables.splits import (
    Split,
    deal,
    deal_heldout,
    fold_groups,
    groups_of_sites,
    split_sites,
)
from elmix.tables.times import time_inputs
from elmix.tables.yes_no import respell

if TYPE_CHECKING:
    from elmix.data.federation import DataContext


@dataclass(frozen=True)
class Prepared:
    """Nothing that was split off has been sent yet."""

    sites: Sites
    encoder: RowEncoder
    train: dict[str, Pair]  # of the sites hosted here
    test: dict[str, Pair]
    held: dict[str, Pair]  # "" has those of a table with no sites, if they go to the principal
    spare: dict[str, Pair] | None  # the test rows that each site trains on in the end
    folds: dict[str, np.ndarray]  # of the training and spare rows, unless dealt one by one
    test_groups: dict[str, np.ndarray]  # of the sites whose test rows are not independent
    groups: dict[str, np.ndarray]  # the same for all their rows
    counts: dict[str, RowCounts]  # on rank 0: of all sites
    heldout: tuple[Pair, np.ndarray] | None  # on rank 0: data.heldout, and sites
    side: np.ndarray | None  # on rank 0
    side_columns: list[str]  # on rank 0: the names of the columns of `side`
    notes: list[str]
    own_notes: list[str]
    times: list[tuple[int, float]]


def prepare(options: TableOptions, context: "DataContext") -> Prepared:
    earlier = None if context.encoding is None else RowEncoder.from_json(context.encoding)
    options, group = with_read_options(options, earlier), context.group
    rules = Rules(options.rules_version, context.auto_rules, context.sums.totals_only)
    setup = Setup(options, rules, earlier, context)
    opened = open_sites(setup)
    if opened.is_dealt and (options.side or options.side_columns):
        raise InputError("side information describes sites: name their column with data.site")
    if earlier is not None:
        refuse_other_schema(setup.schema, options, earlier)
        refuse_other_event(options.event, earlier.target)
    sites = without_weightless(opened, options.weight) if options.weight else opened
    sites, plan = (
        _plan_by_schema(sites, setup.schema, setup)
        if setup.schema
        else plan_by_survey(sites, setup)
    )
    plan = replace(plan, zones=settle_zones(sites, plan, setup))
    for table in sites.tables:
        table.locale = plan.locale
    weighting = None
    if options.weight:
        weighting = settle_weighting(sites, options.weight, context.sums)
        setup.notes.append(f"weights: {quoted(options.weight)}, whose mean is {weighting.mean:.4g}")
    groups = find_groups(sites, plan, setup)
    splits = split_sites(sites, plan.split, groups, setup)
    folds = fold_groups(sites, splits, plan.split, groups, setup)
    if earlier is None:
        # A category or a date that only test rows have must get its inputs for the refit.
        whole = [replace(split, train=np.union1d(split.train, split.spare)) for split in splits]
        learnt = whole if setup.refits else splits
        features, target, lone, absurd = fit_encoding(sites, learnt, plan, setup)
        target = settle_event(sites, target, splits, setup) if options.event else target
        setup.notes.extend(warn_of_censoring(target, features))
    else:
        features, target, absurd = earlier.features, earlier.target, {}
        lone = {s.name: its for s in sites.here if (its := context.own_categories.get(s.name))}
    # A row without a target may hold side information.
    side_features, side_columns, side = settle_side(opened.without(sites.skipped), plan, setup)
    encoder = RowEncoder(
        features, target, sites.column, sites.names, side_features, options, plan.locale, lone
    )
    encoder = replace(encoder, yes_no=plan.yes_no, optional=plan.optional, split=plan.split)
    encoder = replace(encoder, weighting=weighting)
    if setup.schema is not None:
        encoder = replace(
            encoder,
            schema=setup.schema,
            read_options=setup.schema.reading(options),
            clips=bool(earlier and earlier.clips),
        )
    if rules.compares_sites:
        compare_sites(sites, splits, encoder, absurd, setup)

    train, test, held, spare = _encode_splits(splits, encoder)
    if earlier is not None:
        for table in sites.tables:
            encoder.remark_on_new_categories(table, is_sent=True)
    keys = groups_of_sites(splits, plan.split, groups, context.seed)
    test_groups = {name: own[: len(test[name][1])] for name, own in keys.items()}
    if sites.is_dealt and sites.here:
        parts, folds = _deal_out([train, test, held, spare], folds.get(""), sites, setup)
        train, test, held, spare = parts
        test_groups = dict.fromkeys(test, test_groups[""]) if test_groups else {}
    heldout = None
    if options.heldout is not None and group.is_principal:
        heldout = read_labelled("heldout", encoder, plan, setup)
    if options.test is not None:
        test, test_groups = given_tests(sites, encoder, plan, setup)
    if not test_groups and (sites.is_dealt or options.test is not None):  # sites may share rows
        test_groups = {name: np.arange(len(pair[1])) for name, pair in test.items()}

    own = {
        name: RowCounts(*(len(by[name][1]) if name in by else 0 for by in (train, test, held)))
        for name in train | held
    }
    counts, remarks, notes = collect(group, own), gather_remarks(sites, setup), setup.notes
    if group.is_principal:
        closing = describe_rows(options, sites, counts, heldout and heldout[0], side_columns)
        notes = [*describe_sites(options, sites), *remarks, *notes, *closing]
    mine = own_notes(sites, plan, features, setup)
    if setup.schema is not None:  # names beyond the schema's are not sent
        unused = describe_unused(sites.tables, setup.schema, options)
        notes, mine = [*notes, *unused], [*mine, *unused]
    return Prepared(
        *(sites, encoder, train, test, held, spare if setup.refits else None, folds),
        test_groups=test_groups,
        groups=keys,
        counts=counts,
        heldout=heldout,
        side=side,
        side_columns=side_columns,
        notes=notes,
        own_notes=mine,
        times=time_inputs(features, plan.split),
    )


def plan_by_survey(sites: Sites, setup: Setup) -> tuple[Sites, ColumnPlan]:
    surveyed = without_blank_targets(sites, setup) if setup.rules.totals_only else sites
    return _settle_plan(surveyed, setup, dict(setup.earlier.yes_no) if setup.earlier else {})


def _plan_by_schema(sites: Sites, schema: Schema, setup: Setup) -> tuple[Sites, ColumnPlan]:
    plan = plan_from_schema(schema, setup.options)
    sites = without_blank_targets(sites, setup)
    if not sites.one_table:
        require_other_sites(setup.context.sums, sites.layout)
    setup.notes.append(f"schema: {setup.options.schema}, with the fingerprint {schema.fingerprint}")
    return settle_target(sites, plan, setup)[0], plan


def _settle_plan(
    sites: Sites, setup: Setup, yes_no: dict[str, list[str]]
) -> tuple[Sites, ColumnPlan]:
    """The sites and rows that have a target, and the part that each column plays."""
    attempt, group = replace(setup, notes=[]), setup.context.group
    if not sites.one_table:
        require_other_sites(setup.context.sums, sites.layout)
    for table in sites.tables:
        respell(table, yes_no)
    survey = take_survey(sites, setup)
    find_keys(sites, survey, setup)
    plan = hand_out(group, lambda: [plan_columns(survey, sites.column, attempt)] * group.size)
    for table in sites.tables:
        table.locale = plan.locale
        add_absent(table, plan.optional)
    may_respell = setup.rules.compares_sites and setup.earlier is None and not yes_no
    if may_respell and (found := settle_yes_no(sites, plan, setup)):
        return _settle_plan(sites, setup, found)  # the columns' types may change
    plan = replace(plan, missing_codes=settle_codes(sites, plan, attempt), yes_no=yes_no)
    labelled, target = settle_target(sites, plan, attempt)
    if labelled.skipped != sites.skipped:
        if setup.rules.compares_sites:
            left_out = [site for site in sites.here if site.name in labelled.skipped]
            warn_of_worded_targets(left_out, plan.target.names, setup)
        # Once more, so that the sites which are left out have no say in the plan.
        return _settle_plan(sites.without(labelled.skipped), setup, yes_no)
    setup.notes.extend(attempt.notes)
    return labelled, replace(plan, target=target)


def _deal_out(
    parts: list[dict[str, Pair]], folds: np.ndarray | None, sites: Sites, setup: Setup
) -> tuple[list[dict[str, Pair]], dict[str, np.ndarray]]:
    """The pairs and the folds of this rank's agents, from those of a table with no sites."""
    (train, test, held, late), context = (part[""] for part in parts), setup.context
    mine = sites.by_rank[context.group.rank]

    def hands(pair: Pair, rows: dict[str, np.ndarray]) -> dict[str, Pair]:
        return {name: tuple(part[rows[name]] for part in pair) for name in mine}

    samples = deal(len(train[1]), sites.names, setup.options, context.seed)
    spare = deal_heldout(len(late[1]) if setup.refits else 0, sites.names, context.seed)
    drawn = np.bincount(np.concatenate([*samples.values()]))
    if folds is None and context.folds and drawn.max() > 1:  # copies of a row share its fold
        first = deal_folds(len(drawn), context.folds, derive_seed(context.seed, "folds"))
        folds = np.resize(first, len(train[1]) + len(late[1]))
    if context.heldout_at_sites:
        held_by = hands(held, deal_heldout(len(held[1]), sites.names, context.seed))
    else:
        held_by = {"": held} if context.group.rank == context.hosts.start else {}
    both = {name: np.r_[rows, len(train[1]) + spare[name]] for name, rows in samples.items()}
    folds_by = {} if folds is None else {name: folds[rows] for name, rows in both.items()}
    return [hands(train, samples), dict.fromkeys(mine, test), held_by, hands(late, spare)], folds_by


def _encode_splits(splits: list[Split], encoder: RowEncoder) -> list[dict[str, Pair]]:
    """Training, test, held-out and spare pairs by site. Each table is encoded once, and cut up."""
    train, held, spare = encoded = [dict[str, Pair]() for _ in range(3)]
    for table, its_splits in groupby(splits, lambda split: split.table):
        pieces = [
            (pairs, split.name, rows)
            for split in its_splits
            for pairs, rows in zip(encoded, (split.train, split.heldout, split.spare), strict=True)
        ]
        order = np.concatenate([rows for _, _, rows in pieces])
        x, y = encoder.inputs(table, order, "data.path"), encoder.target.encode(table, order)
        start, weights = 0, encoder.weights(table, order)
        for pairs, name, rows in pieces:
            part = slice(start, start + len(rows))
            own = encoder.with_own(name, table, rows, x[part])
            pairs[name] = own, *(each[part] for each in (y, *weights))
            start += len(rows)
    tested = {split.name: len(split.test) for split in splits}  # they begin the spare rows
    test = {name: tuple(each[: tested[name]] for each in pair) for name, pair in spare.items()}
    return [train, test, held, spare]
