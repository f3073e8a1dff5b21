"""From the options to encoded arrays, on every rank at once. docs/privacy.md lists what is sent."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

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
from elmix.tables.features import Feature, Target
from elmix.tables.notes import describe_rows, describe_sites, gather_remarks
from elmix.tables.read.locale import Locale
from elmix.tables.read.table import Table
from elmix.tables.schema.codes import settle_codes
from elmix.tables.schema.encoders import fit, hash_own_categories, summarise_sites
from elmix.tables.schema.planning import plan_columns
from elmix.tables.schema.survey import survey_sites
from elmix.tables.schema.targets import drop_unlabelled, settle_task, summarise_target
from elmix.tables.schema.warm_start import with_conventions
from elmix.tables.side import as_matrix, read_side, side_from_table, side_of_site
from elmix.tables.sites import SiteRows, Sites, open_sites
from elmix.tables.splits import Split, deal, deal_heldout, fold_groups, split_sites

if TYPE_CHECKING:
    from elmix.data.federation import DataContext
    from elmix.distributed.group import Group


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
    options = with_conventions(options, earlier)
    notes: list[str] = []
    sites = open_sites(options, context, notes)
    if sites.pooled and (options.side or options.side_columns):
        raise InputError("side information describes sites: name their column with data.site")
    sites, labelled, plan = _plan(sites, options, earlier, context, notes)
    splits = split_sites(labelled, plan["split"], options, context, notes)
    folds = fold_groups(splits, plan["split"], context, notes)
    if earlier is None:
        features, target = _fit(splits, plan, not sites.one_table, options, context.group, notes)
    else:
        features, target = earlier.features, earlier.target
    principals_tables: list[Table] = []
    side_features, side_columns, side = _side(options, sites, plan, context, principals_tables)
    locale = Locale(**plan["habits"])
    encoder = RowEncoder(
        features, target, sites.column, sites.names, side_features, options, locale
    )

    train, test, held = _encode_splits(splits, encoder)
    for table in sites.tables if earlier else []:
        encoder.remark_on_new_categories(table, is_sent=True)
    if sites.pooled and sites.here:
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


def _plan(
    sites: Sites,
    options: TableOptions,
    earlier: RowEncoder | None,
    context: "DataContext",
    notes: list[str],
) -> tuple[Sites, list[SiteRows], dict[str, Any]]:
    """The sites that have rows with a target, those rows, and the part that each column plays."""
    said: list[str] = []
    plan = agree(
        context.group,
        survey_sites(sites, options, context.auto_rules),
        lambda surveys: plan_columns(
            surveys, options, sites.column, earlier, context.auto_rules, said
        ),
    )
    for table in sites.tables:
        table.locale = Locale(**plan["habits"])
    plan["codes"] = settle_codes(sites, plan, options, earlier, context.group, said)
    labelled = drop_unlabelled(sites.here, plan)
    plan |= agree(
        context.group,
        {
            site.name: summarise_target(kept, len(site.rows) - len(kept.rows), plan)
            for site, kept in zip(sites.here, labelled, strict=True)
        },
        lambda summaries: settle_task(summaries, plan, options, earlier, said),
    )
    if unlabelled := plan.get("unlabelled"):
        # Once more, so that the sites which are left out have no say in the plan.
        return _plan(sites.without(unlabelled), options, earlier, context, notes)
    notes += said
    return sites, labelled, plan


def _fit(
    splits: list[Split],
    plan: dict[str, Any],
    private: bool,
    options: TableOptions,
    group: "Group",
    notes: list[str],
) -> tuple[list[Feature], Target]:
    summaries = summarise_sites(splits, plan, private)
    # A run of version 1 ordered its inputs by the categories' text, so rank 0 needs that again.
    if private and options.rules_version > 1:
        summaries = hash_own_categories(summaries, plan, group)
    fitted = agree(group, summaries, lambda sent: fit(sent, plan, notes))
    return [Feature(**feature) for feature in fitted["features"]], Target(**fitted["target"])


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


def _side(
    options: TableOptions,
    sites: Sites,
    plan: dict[str, Any],
    context: "DataContext",
    opened: list[Table],
) -> tuple[list[Feature], list[str], np.ndarray | None]:
    """Every rank learns the columns, which are saved with its models. Rank 0 keeps the values."""
    if options.side is None and not options.side_columns:
        return [], [], None
    group = context.group
    parts = group.gather(
        {site.name: side_of_site(site, plan["side"], options) for site in sites.here}
    )
    if not group.is_principal:
        return [Feature(**feature) for feature in group.broadcast(None)], [], None
    by_site = {name: side.values for part in parts for name, side in part.items()}
    if options.side is not None:
        opened.append(read_side(options, context.tables, sites, Locale(**plan["habits"])))
        from_table = side_from_table(opened[-1], options, sites, plan["side"])
        by_site = {name: from_table[name] | by_site[name] for name in sites.names}
    features, names, values = as_matrix({name: by_site[name] for name in sites.names})
    group.broadcast([asdict(feature) for feature in features])
    return features, names, values
