"""From the options to encoded arrays, on every rank at once. docs/privacy.md lists what is sent."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.text import WARNING, counted, listing
from elmix.data.tables.encoding import RowEncoder
from elmix.data.tables.features import Feature, Target
from elmix.data.tables.fitting import fit, summarise_site
from elmix.data.tables.notes import describe_rows, describe_sites, gather_remarks
from elmix.data.tables.planning import plan_columns
from elmix.data.tables.reader import read_table
from elmix.data.tables.reduce import reduce_and_broadcast
from elmix.data.tables.side import as_matrix, read_side, side_from_table, side_of_site
from elmix.data.tables.sites import Sites, open_sites, site_indices
from elmix.data.tables.splits import Split, deal, split_sites
from elmix.data.tables.survey import survey_site
from elmix.data.tables.table import Habits, Table
from elmix.data.tables.targets import (
    drop_unlabelled,
    rows_with_target,
    settle_task,
    summarise_target,
)
from elmix.errors import InputError

if TYPE_CHECKING:
    from elmix.distributed.group import Group

Pair: TypeAlias = tuple[np.ndarray, np.ndarray]  # inputs and targets


@dataclass(frozen=True)
class Prepared:
    by_rank: list[list[str]]
    encoder: RowEncoder
    train: dict[str, Pair]  # of the sites hosted here
    test: dict[str, Pair]
    heldout: tuple[np.ndarray, np.ndarray, np.ndarray] | None  # on rank 0: a pair, and sites
    side: np.ndarray | None  # on rank 0
    notes: list[str]


def prepare(options: TableOptions, group: "Group", seed: int, agents: int) -> Prepared:
    notes: list[str] = []
    sites = open_sites(options, group, agents, notes)
    if sites.pooled and (options.side or options.side_columns):
        raise InputError("side information describes sites: name their column with data.site")
    plan = reduce_and_broadcast(
        group,
        {site.name: survey_site(site) for site in sites.here},
        lambda surveys: plan_columns(surveys, options, sites.column, notes),
    )
    habits = Habits(**plan["habits"])
    for table in sites.tables:
        table.habits = habits

    labelled = drop_unlabelled(sites.here, plan)
    plan |= reduce_and_broadcast(
        group,
        {
            site.name: summarise_target(kept, len(site.rows) - len(kept.rows), plan)
            for site, kept in zip(sites.here, labelled, strict=True)
        },
        lambda summaries: settle_task(summaries, plan, options, notes),
    )
    splits = split_sites(labelled, plan["split"], options, group, seed, notes)
    fitted = reduce_and_broadcast(
        group,
        {split.name: summarise_site(split, plan, private=not sites.one_table) for split in splits},
        lambda summaries: fit(summaries, plan, notes),
    )
    features = [Feature(**feature) for feature in fitted["features"]]
    target = Target(**fitted["target"])
    principals_tables: list[Table] = []
    side_features, side = _side(options, sites, plan, group, principals_tables)
    encoder = RowEncoder(
        features, target, sites.column, sites.names, side_features, options, habits
    )

    train, test, held = _encode_splits(splits, encoder)
    if sites.pooled:
        mine, (x, y) = sites.by_rank[group.rank], train[""]
        samples = deal(len(y), sites.names, options, seed)
        train = {name: (x[samples[name]], y[samples[name]]) for name in mine}
        test = dict.fromkeys(mine, test[""])
    if options.heldout is None:
        heldout = _collect_heldout(held, sites, group)
    elif group.is_principal:
        heldout = _read_labelled(options, "heldout", encoder, plan, principals_tables)
    else:
        heldout = None
    if options.test is not None:
        test = _hand_out_tests(options, sites, encoder, plan, group, principals_tables)

    sizes = {name: (len(train[name][1]), len(test[name][1])) for name in train}
    sizes = {name: size for part in group.gather(sizes) for name, size in part.items()}
    remarks = gather_remarks(group, sites, principals_tables)
    if group.is_principal:
        opening = describe_sites(options, sites, sizes)
        closing = describe_rows(options, sites, sizes, heldout, encoder.side_columns)
        notes = [*opening, *remarks, *notes, *closing]
    return Prepared(sites.by_rank, encoder, train, test, heldout, side, notes)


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


def _collect_heldout(
    held: dict[str, Pair], sites: Sites, group: "Group"
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    parts = [held] if sites.pooled else group.gather(held)
    if not group.is_principal:
        return None
    pairs = [pair for part in parts for pair in part.values()]
    counts = [len(y) for _, y in pairs]
    if not sum(counts):
        return None
    owners = np.repeat([-1] if sites.pooled else np.arange(len(pairs)), counts)
    return np.concatenate([x for x, _ in pairs]), np.concatenate([y for _, y in pairs]), owners


def _read_labelled(
    options: TableOptions, key: str, encoder: RowEncoder, plan: dict[str, Any], opened: list[Table]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The held-out or test table: inputs, targets, and each row's site or −1."""
    setting = f"data.{key}"
    expected = [*plan["targets"], *(feature.name for feature in encoder.features)]
    table = read_table(getattr(options, key), options, expected, setting)
    table.habits = encoder.habits
    opened.append(table)

    def drop(rows: np.ndarray, keep: np.ndarray, reason: str, warn: bool = True) -> np.ndarray:
        if not keep.any():
            raise InputError(f"{setting}: {table.label} has only rows with {reason}")
        if lost := int((~keep).sum()):
            text = f"{WARNING * warn}{table.label}: dropped {counted(lost, 'row')} with {reason}"
            table.remark(f"{key} {reason}", text)
        return rows[keep]

    if not len(table):
        raise InputError(f"{setting}: {table.label} has a header and no rows")
    rows = drop(np.arange(len(table)), rows_with_target(table, plan, setting), "no target", False)
    if encoder.target.classes:
        known = encoder.target.encode(table, rows) >= 0
        codes, labels = table.require(plan["targets"][0], setting).labels
        new = listing(labels[code] for code in np.unique(codes[rows[~known]]))
        rows = drop(rows, known, f"a class that no site has: {new}")
    owners = np.full(len(table), -1)
    if column := table.find(encoder.site_column):
        owners, unknown = site_indices(column, encoder.site_names)
        names = f"{listing(unknown, 5)} (the sites are {listing(encoder.site_names, 5)})"
        if key == "test" and (unknown or (owners >= 0).any()):
            rows = drop(
                rows, owners[rows] >= 0, f"an unknown site: {names}" if unknown else "no site"
            )
        elif unknown:
            text = f"{WARNING}{table.label}: rows of unknown sites count for every site: {names}"
            table.remark("unknown sites", text)
    inputs = encoder.inputs(table, rows, setting)
    encoder.remark_on_new_categories(table)
    return inputs, encoder.target.encode(table, rows), owners[rows]


def _hand_out_tests(
    options: TableOptions,
    sites: Sites,
    encoder: RowEncoder,
    plan: dict[str, Any],
    group: "Group",
    opened: list[Table],
) -> dict[str, Pair]:
    """Rank 0 reads the test table, which may exist only there, and sends each rank its rows."""
    messages: list[Any] | None = None
    if group.is_principal:
        x, y, owners = _read_labelled(options, "test", encoder, plan, opened)
        if (owners < 0).all():
            opened[-1].remark("all", f"{options.test} names no sites: each is tested on all of it")
            messages = [(x, y)] * group.size
        else:
            rows = {name: np.flatnonzero(owners == i) for i, name in enumerate(sites.names)}
            messages = [{n: (x[rows[n]], y[rows[n]]) for n in names} for names in sites.by_rank]
    received: dict[str, Pair] | Pair = group.scatter(messages)
    if isinstance(received, dict):
        return received
    return dict.fromkeys(sites.by_rank[group.rank], received)


def _side(
    options: TableOptions, sites: Sites, plan: dict[str, Any], group: "Group", opened: list[Table]
) -> tuple[list[Feature], np.ndarray | None]:
    """Every rank learns the columns, which are saved with its models. Rank 0 keeps the values."""
    if options.side is None and not options.side_columns:
        return [], None
    parts = group.gather(
        {site.name: side_of_site(site, plan["side"], options) for site in sites.here}
    )
    if not group.is_principal:
        return [Feature(**feature) for feature in group.broadcast(None)], None
    by_site = {name: values for part in parts for name, values in part.items()}
    if options.side is not None:
        opened.append(read_side(options, sites, Habits(**plan["habits"])))
        from_table = side_from_table(opened[-1], options, sites, plan["side"])
        by_site = {name: from_table[name] | by_site[name] for name in sites.names}
    features, values = as_matrix([by_site[name] for name in sites.names])
    group.broadcast([asdict(feature) for feature in features])
    return features, values
