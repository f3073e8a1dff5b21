"""A site reads its own file by the schema, and hears of what does not fit. Nothing is sent."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from elmix.config.tables import TableOptions
from elmix.core.cell_errors import CellError
from elmix.core.text import WARNING, counted, listing, quoted
from elmix.tables.agreed.conform import Mismatch, conform
from elmix.tables.agreed.schema import Schema
from elmix.tables.agreed.site_map import SiteMap
from elmix.tables.files import list_files, name_sites
from elmix.tables.read.in_memory import Source
from elmix.tables.read.layout import NoRows
from elmix.tables.read.names import fold
from elmix.tables.read.reader import read_table
from elmix.tables.read.table import Column, Table
from elmix.tables.schema.subjects import names_subjects

_MOST_LINES = 50  # of one fault in one column, where a run is refused


class Unfit(CellError):
    """Another site hears only that a file does not fit."""

    def __init__(self, table: Table, found: list[Mismatch]) -> None:
        lines = []
        for each in found:
            lines += each.lines(table, _MOST_LINES)
            if (more := len(each) - _MOST_LINES) > 0:
                lines.append(
                    f"and {more:,} more like that; `elmix schema PATH --check FILE` lists them all"
                )
        count = counted(sum(map(len, found)), "mismatch", "mismatches")
        super().__init__("\n  ".join([f"data.schema: {table.label} has {count}:", *lines]))
        self.without_cells = (
            "data.schema: a site's file does not fit the schema; its own log has the lines"
        )


def read_checked(
    source: Source,
    options: TableOptions,
    schema: Schema,
    site: str | None = None,
    key: str = "path",
) -> Table:
    """The table in the schema's names and values. `site` picks its map from a folder of maps."""
    table, found = read_conformed(source, options, schema, SiteMap.load(options.map, site), key)
    refuse_mismatches(table, found)
    return table


def refuse_mismatches(table: Table, found: list[Mismatch]) -> None:
    if faults := [each for each in found if not each.is_allowed]:
        raise Unfit(table, faults)
    for each in found:
        assert each.column is not None
        text = f"{WARNING}{table.where(each.rows[0])}: column {quoted(each.field)} has"
        text += f" {counted(len(each), 'other value')}, which only `allowOther` lets pass"
        table.remark(f"strays {each.field}", text, str(each.column.cells[each.rows[0]]))


def read_conformed(
    source: Source, options: TableOptions, schema: Schema, site_map: SiteMap, key: str = "path"
) -> tuple[Table, list[Mismatch]]:
    roles = [options.site, options.group or None, options.split_by, *options.side_columns]
    roles += [options.weight, options.event]
    names = [field.name for field in schema.fields] + [name for name in roles if name]
    site_map.refuse_unknown(names)
    expected = [site_map.of(name).column or name for name in names]
    table = read_table(source, schema.reading(options), expected, f"data.{key}")
    if not len(table):
        raise NoRows(f"{table.label} has a header and no rows")
    found = conform(table, schema, site_map, as_written=[options.site, options.group or None])
    table.site_map = site_map.descriptor() if site_map != SiteMap() else None
    # A site's own file need not name it.
    site = fold(options.site or "")
    return table, [each for each in found if each.column is not None or fold(each.field) != site]


def describe_unused(tables: list[Table], schema: Schema, options: TableOptions) -> list[str]:
    """For this site's eyes alone."""
    named = [options.site or "site", options.group or "", options.split_by, *options.side_columns]
    named += [options.weight, options.event]
    named += [field.name for field in schema.fields if field.kind and not field.unique]
    unused: dict[str, Column] = {}
    for table in tables:
        used = {column.position for name in named if (column := table.find(name))}
        unused |= {c.name: c for c in table.columns.values() if c.position not in used}
    lines = [f"left out, as the schema gives no values for them: {listing(unused)}"] * bool(unused)
    if options.group is None and options.split_by is None:
        lines += [
            f"{WARNING}{quoted(name)} looks like an identifier and repeats. With a schema no group"
            " is guessed, so name it with --group, or the test errors may flatter"
            for name, column in unused.items()
            if names_subjects(name) and len(column.labels[1]) < 0.9 * (column.labels[0] >= 0).sum()
        ]
    return lines


def files_here(options: TableOptions) -> Iterator[tuple[Path, str | None]]:
    """The files that this machine has at `data.path`, each with the site that it is named after."""
    path = Path(options.path).expanduser()
    if path.exists() and not path.is_dir():
        yield path, None
        return
    files, _ = list_files(options)
    names = name_sites(list(files))
    yield from ((files[file], names[file]) for file in sorted(files))


def check_before_connecting(options: TableOptions) -> None:
    if options.schema is None:
        return
    schema, refused = Schema.load(options.schema), list[Unfit]()
    for file, site in files_here(options):
        if file.is_file():  # a pipe can be read only once
            try:
                with suppress(NoRows):
                    read_checked(file, options, schema, site)
            except Unfit as error:
                refused.append(error)
    if refused:
        refused[0].args = ("\n".join(map(str, refused)),)
        raise refused[0]
