"""Opens this rank's files, and says which rows belong to which site."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.text import WARNING, counted, in_order, listing, quoted
from elmix.data.messages import FileListing, SiteFile, TableCopy
from elmix.distributed.layout import Layout
from elmix.errors import InputError, did_you_mean
from elmix.federation.agree import agree
from elmix.tables.agreed.checking import read_checked
from elmix.tables.files import assign_files, list_files, name_sites, refuse_site_count
from elmix.tables.read.formats import READABLE
from elmix.tables.read.in_memory import Source
from elmix.tables.read.layout import NoRows
from elmix.tables.read.names import SiteFinder, fold
from elmix.tables.read.reader import read_table
from elmix.tables.read.table import Cell, Column, Table
from elmix.tables.setup import Setup

if TYPE_CHECKING:
    from elmix.distributed.group import Group
    from elmix.federation.sums import Sums

DEFAULT_SITE_COLUMN = "site"
_DEDICATE = "; with dedicated_principal=true, rank 0 needs no data"
# Missing markers that could be a name: North America, the province of Nan.
_POSSIBLE_NAMES = frozenset({"NA", "Na", "na", "Nan", "NAN", "Nat", "NAT", "Null"})


@dataclass(frozen=True)
class SiteRows:
    name: str
    table: Table
    rows: np.ndarray


@dataclass(frozen=True)
class Sites:
    by_rank: list[list[str]]  # the names that each rank hosts
    here: list[SiteRows]  # when `is_dealt`, the whole table
    column: str | None  # names the site in other tables
    one_table: bool = False  # which every rank reads
    is_dealt: bool = False  # among the agents, because it names no sites
    skipped: list[str] = field(default_factory=list)  # for having no usable rows

    @property
    def names(self) -> list[str]:
        return [name for names in self.by_rank for name in names]

    @property
    def layout(self) -> Layout:
        return Layout(tuple(map(len, self.by_rank)))

    @property
    def tables(self) -> list[Table]:
        return list(dict.fromkeys(site.table for site in self.here))

    @property
    def maps(self) -> dict[str, dict[str, Any]]:
        """By site, its own names and codes for a schema, if it has any."""
        if self.is_dealt:
            return {n: m for site in self.here if (m := site.table.site_map) for n in self.names}
        return {site.name: site.table.site_map for site in self.here if site.table.site_map}

    def total(
        self, sums: "Sums", what: str, shares: np.ndarray, of_tables: bool = False
    ) -> np.ndarray:
        """Collective: the sum of a share for each of `here`, or else for each of `tables`."""
        return sums.total(what, shares if self.has_say(sums.group, of_tables) else shares[:0])

    def has_say(self, group: "Group", of_tables: bool = False) -> bool:
        """Whether this rank's share counts. Copies of one table count once."""
        are_copies = self.is_dealt or (of_tables and self.one_table)
        return not are_copies or self.names[0] in self.by_rank[group.rank]

    def without(self, names: list[str]) -> "Sites":
        return replace(
            self,
            by_rank=[[name for name in part if name not in names] for part in self.by_rank],
            here=[site for site in self.here if site.name not in names],
            skipped=in_order({*self.skipped, *names}),
        )


def open_sites(setup: Setup) -> Sites:
    options, context = setup.options, setup.context
    group, path = context.group, Path(options.path).expanduser()
    if by_name := context.tables.by_site:
        refuse_site_count(len(by_name), "data.path")
        names = {name: name for name in by_name}
        return _from_files(by_name, names, [in_order(by_name)], setup)
    if frame := context.tables.frames.get("data.path"):
        return _from_one_table(frame, setup)
    files: dict[str, Path] = {}
    own = {}
    if context.is_host:
        is_file = path.exists() and not path.is_dir()
        files, passed = ({}, []) if is_file else list_files(options)
        sizes = {name: file.stat().st_size for name, file in files.items()}
        own[str(group.rank)] = FileListing(is_file, sizes)
        if passed:
            setup.notes.append(f"not taken for tables, by their suffix: {listing(passed)}")
    by_rank = agree(group, own, lambda seen: _files_by_rank(seen, setup))
    if by_rank is None:
        return _from_one_table(next(iter(files.values()), path), setup)
    names = name_sites([file for part in by_rank for file in part])
    return _from_files(files, names, by_rank, setup)


def _from_files(
    files: Mapping[str, Source], names: dict[str, str], by_rank: list[list[str]], setup: Setup
) -> Sites:
    options, group, tables = setup.options, setup.context.group, {}
    for file in by_rank[group.rank]:
        with suppress(NoRows):
            tables[names[file]] = _read(files[file], setup, names[file])
    inside = {
        names[file]: _site_named_inside(tables.get(names[file]), options)
        for file in by_rank[group.rank]
    }
    renamed, column = agree(group, inside, lambda found: _rename(found, options))
    return Sites(
        [[renamed[names[file]] for file in part if names[file] in renamed] for part in by_rank],
        [SiteRows(renamed[name], table, np.arange(len(table))) for name, table in tables.items()],
        column,
        skipped=in_order(name for name in names.values() if name not in renamed),
    )


def site_indices(column: Column, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's index into `names` or −1, and the names that are no site."""
    codes, texts = column.distinct
    finder = SiteFinder(names)
    indices = np.array([finder.index(text) for text in texts], np.int64)
    unknown = [t for t, i in zip(texts, indices, strict=True) if i < 0]
    return indices[codes], [text for text in unknown if fold(text) not in column.table.markers]


def _read(source: Source, setup: Setup, site: str | None = None) -> Table:
    options = setup.options
    if setup.schema is not None:
        return read_checked(source, options, setup.schema, site)
    expected = [*options.target, *options.side_columns, *options.drop, options.site]
    expected += [options.group or None, options.time, options.weight, options.event]
    table = read_table(source, options, [name for name in expected if name], "data.path")
    if not len(table):
        raise NoRows(f"{table.label} has a header and no rows")
    return table


def _files_by_rank(listings: dict[str, FileListing], setup: Setup) -> list[list[str]] | None:
    """The files of each rank, or None for one table that every host reads."""
    options, first = setup.options, setup.context.hosts.start
    is_file = [each.is_file for each in listings.values()]
    if any(is_file):
        if not all(is_file):
            raise InputError(
                f"data.path: rank {first + is_file.index(False)} cannot see {options.path};"
                " every rank reads a single table, so copy it there, or use one file per site"
                + ("" if first or is_file[0] else _DEDICATE)
            )
        return None
    seen = [each.sizes for each in listings.values()]
    files = {file for sizes in seen for file in sizes}
    if not files:
        path = Path(options.path).expanduser()
        if path.is_dir():
            raise InputError(
                f"data.path: no {READABLE} file in {path}; for other names or for"
                f" subfolders, use a glob such as {path}/*/*"
            )
        hint = did_you_mean(path.name, [entry.name for entry in path.parent.glob("*")])
        raise InputError(f"data.path: no file or folder matches {path}{hint}")
    if len(files) == 1 and options.site is not None and all(seen):
        return None
    refuse_site_count(len(files), "data.path")
    setup.context.layout(len(files))  # refuses more ranks than sites
    if [] in (by_rank := assign_files(seen, first)):
        idle = first + by_rank.index([])
        raise InputError(
            f"rank {idle} has no site: its machine runs more ranks than it has site files. Start"
            f" fewer ranks there, or check data.path on that machine{'' if idle else _DEDICATE}"
        )
    return [[]] * first + by_rank


def _site_named_inside(table: Table | None, options: TableOptions) -> SiteFile:
    """What a site's file says of its own name. Without data.site, no cell is shared."""
    if table is None:
        return SiteFile(has_rows=False, name=None, varies=False)
    column = table.find(options.site or DEFAULT_SITE_COLUMN)
    if column is None:
        return SiteFile(has_rows=True, name=None, varies=False)
    texts = [text for text in dict.fromkeys(column.distinct[1]) if text]
    names = [text for text in texts if fold(text) not in table.markers]
    names = names or [text for text in texts if text in _POSSIBLE_NAMES][:1]
    if options.site is not None and len(names) > 1:
        raise InputError(
            f"data.site: {table.label} holds several sites, but a folder has one file per"
            " site; give data.path one table, or unset data.site to make each file a site"
        )
    name = names[0] if names and options.site else None
    return SiteFile(has_rows=True, name=name, varies=len(names) > 1)


def _rename(found: dict[str, SiteFile], options: TableOptions) -> tuple[dict[str, str], str | None]:
    """The site of each file that has rows, and the column that names sites in other tables."""
    names = {file: inside.name or file for file, inside in found.items() if inside.has_rows}
    if not names:
        raise InputError(f"data.path: every file of {options.path} is empty, or has only a header")
    name, count = Counter(names.values()).most_common(1)[0]
    if count > 1:
        twins = listing(file for file in names if names[file] == name)
        raise InputError(f"data.site: the files {twins} are all site {quoted(name)}; join them")
    is_feature = any(inside.varies for inside in found.values())
    return names, None if is_feature else options.site or DEFAULT_SITE_COLUMN


def _from_one_table(source: Source, setup: Setup) -> Sites:
    options, context = setup.options, setup.context
    group, is_dealt, here, own = context.group, options.site is None, {}, {}
    if context.is_host:
        table = _read(source, setup)
        if options.site is not None:
            rows_by_site = _rows_by_site(table.require(options.site, "data.site"), options)
        else:
            rows_by_site = {"": np.arange(len(table))}
            if column := table.find(DEFAULT_SITE_COLUMN):
                hint = f"if column {quoted(column.name)} names the sites, set data.site"
                table.remark("site", WARNING + hint)
        here = {name: SiteRows(name, table, rows) for name, rows in rows_by_site.items()}
        own[str(group.rank)] = TableCopy({name: len(rows) for name, rows in rows_by_site.items()})
    names = agree(group, own, lambda copies: _sites_of_copies(copies, options))
    if is_dealt:
        refuse_site_count(context.agents, "agents")
        names = [str(agent) for agent in range(context.agents)]
    by_rank = context.layout(len(names)).share_out(names)
    mine = [here[name] for name in (here if is_dealt else by_rank[group.rank])]
    return Sites(by_rank, mine, options.site, one_table=True, is_dealt=is_dealt)


def _sites_of_copies(copies: dict[str, TableCopy], options: TableOptions) -> list[str]:
    first = next(iter(copies))
    for rank, copy in copies.items():
        if copy != copies[first]:
            raise InputError(
                f"data.path: ranks {first} and {rank} have different copies of {options.path}"
            )
    return in_order(copies[first].rows)


def _rows_by_site(column: Column, options: TableOptions) -> dict[str, np.ndarray]:
    table = column.table
    codes, texts = column.distinct
    labels, merged = np.unique(np.array(texts, object), return_inverse=True)
    codes = merged[codes]
    sizes = dict(zip(labels.tolist(), np.bincount(codes).tolist(), strict=True))
    named = [size for name, size in sizes.items() if fold(name) not in table.markers]
    # "NA" is a name when it has about as many rows as a site, and a gap when it has far fewer.
    gaps = {
        name
        for name, size in sizes.items()
        if fold(name) in table.markers
        and (
            name not in _POSSIBLE_NAMES or name in options.missing or 10 * size < min(named or [0])
        )
    }
    if len(gaps) == len(sizes):
        raise InputError(f"data.site: column {quoted(column.name)} of {table.label} is empty")
    refuse_site_count(len(sizes) - len(gaps), f"data.site={column.name}")
    order = np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")  # by radix
    parts = np.split(order, np.cumsum(list(sizes.values()))[:-1])
    sites = {name: rows for name, rows in zip(sizes, parts, strict=True) if name not in gaps}
    if gaps:
        text = f"dropped {counted(sum(sizes[name] for name in gaps), 'row')} with no site"
        is_lost = np.isin(labels, list(gaps))[codes]
        is_costly = _check_lost_targets(column, is_lost, options)
        if doubtful := sorted(gaps & _POSSIBLE_NAMES - set(options.missing)):
            text += f"; if {listing(doubtful)} is a site, add it to data.not_missing"
        table.remark("no site", WARNING * bool(doubtful or is_costly) + text)
    if kept := [name for name in sites if fold(name) in table.markers]:
        table.remark(
            "kept", f"{listing(kept)} is a site; if it means no site, add it to data.missing"
        )
    finder = SiteFinder(list(sites))
    if twins := [name for name in sites if finder.has_twin(name)]:
        table.remark("twins", f"{WARNING}these are separate sites, as written: {listing(twins)}")
    return sites


def _check_lost_targets(sites: Column, is_lost: np.ndarray, options: TableOptions) -> bool:
    """Whether many of the rows with a target have no site. If all do, that is an error."""
    table = sites.table
    if (target := table.find(options.target[0])) is None:
        return False
    has_target = target.kinds != Cell.BLANK
    lost = np.flatnonzero(has_target & is_lost)
    if 0 < len(lost) == has_target.sum():
        raise InputError(
            f"data.site: {table.where(lost[0])}: the {counted(len(lost), 'row')} with a value of"
            f" {quoted(target.name)} {'has' if len(lost) == 1 else 'have'} no site in column"
            f" {quoted(sites.name)}; fill in the site on every row, not only on a record's first"
        )
    return bool(10 * len(lost) > has_target.sum())
