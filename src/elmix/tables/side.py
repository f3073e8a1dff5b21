"""Side information: one row of numbers for each site."""

from typing import Any

import numpy as np

from elmix.core.text import WARNING, in_order, listing, quoted
from elmix.data.messages import SideValues
from elmix.errors import InputError
from elmix.federation.agree import collect, hand_out
from elmix.tables.features import Feature
from elmix.tables.read.names import fold
from elmix.tables.read.table import Cell, Column, Table
from elmix.tables.schema.hashing import hash_lone_labels, is_hash
from elmix.tables.schema.identifiers import is_named_like_identifier, names_people
from elmix.tables.schema.plan import ColumnKind, ColumnPlan
from elmix.tables.schema.rules import Rules
from elmix.tables.schema.survey import holds_versions
from elmix.tables.setup import Setup
from elmix.tables.sites import DEFAULT_SITE_COLUMN, SiteRows, Sites, site_indices

Value = tuple[ColumnKind, float | str]  # the number, date or label
SideMatrix = tuple[list[Feature], list[str], np.ndarray | None]  # columns, inputs and values


def settle_side(sites: Sites, plan: ColumnPlan, setup: Setup) -> SideMatrix:
    """Collective. Every rank learns the columns, for its models. Only rank 0 gets the rest."""
    options, group, setting = setup.options, setup.context.group, "data.side_columns"
    if options.side is None and not options.side_columns:
        return [], [], None

    def value_of(site: SiteRows, name: str) -> Value:
        return _constant_of(site.table.require(name, setting), site.rows, site.name, setup, setting)

    def decide() -> list[SideMatrix]:
        by_site = {name: sent[name].values for name in sites.names}
        if options.side is not None:
            from_table = _side_from_table(sites, plan, setup)
            by_site = {name: from_table[name] | own for name, own in by_site.items()}
        matrix = _as_matrix(by_site, setup.rules)
        return [matrix if rank == 0 else (matrix[0], [], None) for rank in range(group.size)]

    own = {site.name: SideValues({n: value_of(site, n) for n in plan.side}) for site in sites.here}
    sent = collect(group, own)
    return hand_out(group, decide)


def _constant_of(column: Column, rows: np.ndarray, site: str, setup: Setup, setting: str) -> Value:
    """The one value that a site's rows have in the column."""
    rows = rows[column.kinds[rows] != Cell.BLANK]
    is_category = fold(column.name) in map(fold, setup.options.categories)
    is_date = (column.kinds[rows] == Cell.DATE).all() and not holds_versions(column, setup)
    kind: ColumnKind
    if not is_category and is_date:
        kind, values = "date", column.dates[rows]
    elif not is_category and column.is_mostly_numbers:
        kind, values = "number", column.numbers[rows]
    else:
        kind, values = "category", column.labels[0][rows]
    rows, values = rows[~np.isnan(values)], values[~np.isnan(values)]
    if not len(rows):
        raise InputError(
            f"{setting}: site {quoted(site)} has no usable {quoted(column.name)} in"
            f" {column.table.label}; fill it in, or choose other data.side_columns"
        )
    differs = ~np.isclose(values, values[0], rtol=1e-9, atol=0)
    if differs.any():
        table = column.table
        raise InputError(
            f"{setting}: {quoted(column.name)} must be constant within a site, but site"
            f" {quoted(site)} has one value in {table.where(rows[0])} and another in"
            f" {table.line_word} {table.lines[rows[differs.argmax()]]}"
        )
    return kind, column.labels[1][values[0]] if kind == "category" else float(values[0])


def _side_from_table(sites: Sites, plan: ColumnPlan, setup: Setup) -> dict[str, dict[str, Value]]:
    """By site, without the side columns that the sites' own rows hold."""
    options, names = setup.options, sites.names
    expected = [sites.column or DEFAULT_SITE_COLUMN, *options.side_columns]
    table = setup.read_extra("side", expected, plan.locale)
    key = table.find(sites.column) or max(
        table.columns.values(), key=lambda column: len(set(site_indices(column, names)[0]) - {-1})
    )
    indices, unknown = site_indices(key, names)
    if (indices < 0).all() and table.find(sites.column) is None:
        raise InputError(
            f"data.side: no column of {table.label} names the sites {listing(names)}; it has"
            f" {listing(column.name for column in table.columns.values())}"
        )
    if absent := [names[i] for i in sorted(set(range(len(names))) - set(indices.tolist()))]:
        others = f", but has {listing(unknown, 5)}" if unknown else ""
        raise InputError(
            f"data.side: column {quoted(key.name)} of {table.label} lacks the sites"
            f" {listing(absent)}{others}"
        )
    if options.side_columns:
        own = set(map(fold, plan.side))
        chosen = [name for name in options.side_columns if fold(name) not in own]
        columns = [table.require(name, "data.side_columns") for name in chosen]
    else:
        columns = _usable_columns(table, key, indices >= 0, setup.rules)
    rows = [np.flatnonzero(indices == index) for index in range(len(names))]
    return {
        name: {c.name: _constant_of(c, rows[index], name, setup, "data.side") for c in columns}
        for index, name in enumerate(names)
    }


def _usable_columns(table: Table, key: Column, used: np.ndarray, rules: Rules) -> list[Column]:
    def tells_nothing(column: Column) -> bool:
        kinds = column.kinds[used]
        if (kinds == Cell.BLANK).all() or is_named_like_identifier(column.name):
            return True
        is_text = not column.is_mostly_numbers and (kinds == Cell.WORD).any()
        codes, labels = column.labels
        key = str.casefold if rules.knows_names else str
        distinct = {key(labels[code]) if code >= 0 else None for code in codes[used]}
        is_personal = rules.knows_names and names_people(column.name)
        return bool(is_text and (is_personal or len(distinct) == len(kinds)))

    columns = [column for _, column in sorted(table.columns.items()) if column is not key]
    if names := [column.name for column in columns if tells_nothing(column)]:
        text = (
            f"{table.label}: left out because they are empty, or name each site: {listing(names)}"
        )
        table.remark("side names", WARNING + text)
    if len(names) == len(columns):
        cause = (
            f": {listing(names)} would only name each site, or {'is' if len(names) == 1 else 'are'}"
            " empty; data.side_columns uses a column all the same"
        )
        raise InputError(
            f"data.side: {table.label} has no numbers or categories beside the site"
            + cause * bool(names)
        )
    return [column for column in columns if column.name not in names]


def _as_matrix(sites: dict[str, dict[str, Any]], rules: Rules) -> SideMatrix:
    """The side columns, their inputs' names, and the (sites, inputs) values.

    A category has an input for each value. Only the columns are fit to leave rank 0.
    """
    features, inputs, parts = [], [], []
    first = next(iter(sites))
    for name, (kind, _) in sites[first].items():
        if others := [site for site, values in sites.items() if values[name][0] != kind]:
            raise InputError(
                f"data.side_columns: {quoted(name)} is a {kind} at site {quoted(first)} and a"
                f" {sites[others[0]][name][0]} at site {quoted(others[0])}; write it one way, or"
                " list it in data.categories"
            )
        values = [site[name][1] for site in sites.values()]
        if kind == "category":
            labels = in_order({value.casefold(): value for value in values}.values())
            parts += [[v.casefold() == label.casefold() for v in values] for label in labels]
            inputs += [f"{name}={label}" for label in labels]
            shown = hash_lone_labels(name, labels, ([value] for value in values), match_case=False)
            kept = [None if rules.totals_only and is_hash(each) else each for each in shown]
            features.append(Feature(name, kind, categories=kept))
        else:
            parts.append(values)
            inputs.append(name)
            features.append(Feature(name, kind))
    return features, inputs, np.array(parts, np.float64).T.copy()
