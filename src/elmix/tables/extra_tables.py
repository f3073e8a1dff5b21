"""The tables that are given in place of a share of the rows: `data.heldout` and `data.test`."""

import logging
from pathlib import Path
from typing import TypeAlias

import numpy as np

from elmix.core.cell_errors import CellError
from elmix.core.text import WARNING, counted, listing, quoted
from elmix.data.messages import RowsToTest
from elmix.errors import InputError
from elmix.federation.agree import hand_out
from elmix.tables.encoding import RowEncoder, log_remarks
from elmix.tables.read.table import Table
from elmix.tables.schema.plan import ColumnPlan
from elmix.tables.schema.targets import rows_with_target
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites, site_indices
from elmix.tables.splits import groups_of_given_tests

log = logging.getLogger(__name__)

Pair: TypeAlias = tuple[np.ndarray, ...]  # inputs and targets, and then any weights


def read_labelled(
    key: str, encoder: RowEncoder, plan: ColumnPlan, setup: Setup
) -> tuple[Pair, np.ndarray]:
    """The held-out or test table, and each row's site or −1."""
    table, rows, owners = _open_labelled(key, encoder, plan, setup)
    return _encode(table, rows, key, encoder), owners


def _encode(table: Table, rows: np.ndarray, key: str, encoder: RowEncoder) -> Pair:
    inputs = encoder.inputs(table, rows, f"data.{key}")
    encoder.remark_on_new_categories(table, is_sent=True)
    return inputs, encoder.target.encode(table, rows), *encoder.weights(table, rows)


def _open_labelled(
    key: str, encoder: RowEncoder, plan: ColumnPlan, setup: Setup
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The table, its usable rows, and the site of each or −1."""
    setting = f"data.{key}"
    expected = [*plan.target.names, *(feature.name for feature in encoder.features)]
    expected += [encoder.site_column] if encoder.site_column else []
    table = encoder.as_trained(setup.read_extra(key, expected, encoder.locale))

    def drop(
        rows: np.ndarray, keep: np.ndarray, reason: str, warn: bool = True, cell: str = ""
    ) -> np.ndarray:
        if not keep.any():
            example = f", such as {quoted(cell)}" * bool(cell)
            raise CellError(f"{setting}: {table.label} has only rows with {reason}{example}", cell)
        if lost := int((~keep).sum()):
            text = f"{WARNING * warn}{table.label}: dropped {counted(lost, 'row')} with {reason}"
            table.remark(f"{key} {reason}", text, cell)
        return rows[keep]

    if not len(table):
        raise InputError(f"{setting}: {table.label} has a header and no rows")
    rows = drop(np.arange(len(table)), rows_with_target(table, plan, setting), "no target", False)
    if encoder.target.classes:
        known = encoder.target.encode(table, rows) >= 0
        codes, labels = table.require(plan.target.names[0], setting).labels
        new = "" if known.all() else labels[codes[rows[known.argmin()]]]
        rows = drop(rows, known, "a class that no site has", cell=new)
    if encoder.weighting:
        rows = encoder.weighting.counting(table, rows, setting)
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
    return table, rows, owners[rows]


def given_tests(
    sites: Sites, encoder: RowEncoder, plan: ColumnPlan, setup: Setup
) -> tuple[dict[str, Pair], dict[str, np.ndarray]]:
    """Collective: the rows of `data.test` for each site of this rank, and any groups of them."""
    path, context, opened = setup.options.test or "", setup.context, setup.extra_tables
    group, mine = context.group, sites.by_rank[context.group.rank]
    groups: dict[str, np.ndarray] = {}

    def read(by_rank: list[list[str]]) -> list[dict[str, RowsToTest]]:
        table, usable, owners = _open_labelled("test", encoder, plan, setup)
        x, y, *weights = _encode(table, usable, "test", encoder)
        keys = groups_of_given_tests(table, plan.split, context.seed)
        if keys is not None and context.heldout_at_sites:  # for they are never sent
            for name in mine:
                is_own = (owners == sites.names.index(name)) | (owners < 0).all()
                groups[name] = keys[usable[is_own]]
        # Rank 0 lacks the other ranks' own categories, so what it reads for all has nobody's.
        has_own = context.heldout_at_sites and bool(encoder.own)

        def tested(name: str, rows: np.ndarray) -> RowsToTest:
            inputs = encoder.with_own(name, table, usable[rows], x[rows]) if has_own else x[rows]
            return RowsToTest(inputs, y[rows], *(each[rows] for each in weights))

        if (owners < 0).all():
            table.remark("all", f"{path} names no sites: each is tested on all of it")
            if has_own:
                return [{n: tested(n, np.arange(len(y))) for n in names} for names in by_rank]
            return [{"": RowsToTest(x, y, *weights)} if names else {} for names in by_rank]
        rows = {name: np.flatnonzero(owners == i) for i, name in enumerate(sites.names)}
        return [{n: tested(n, rows[n]) for n in names} for names in by_rank]

    def read_for_all() -> list[dict[str, RowsToTest]]:
        messages = read(sites.by_rank)
        if any(messages[1:]):
            log.warning(
                "rank 0 will now send the rows of %s, with labels, to the ranks of their sites;"
                " with heldout_at=sites each rank reads its own copy instead",
                path,
            )
        return messages

    if not context.heldout_at_sites:  # the table may exist only on rank 0's machine
        own = hand_out(group, read_for_all)
    elif not mine:
        return {}, {}
    elif not ("data.test" in context.tables.frames or Path(path).expanduser().exists()):
        raise InputError(
            f"data.test: rank {group.rank} cannot see {path}; with heldout_at=sites no rows"
            " are sent, so each machine needs a table there with its own sites' test rows"
        )
    else:
        (own,) = read([mine])
        if not group.is_principal:
            log_remarks(opened.pop())  # here, because they quote cells
    pairs = {
        name: tuple(part for part in (rows.x, rows.y, rows.weight) if part is not None)
        for name, rows in own.items()
    }
    return dict.fromkeys(mine, pairs[""]) if "" in pairs else pairs, groups
