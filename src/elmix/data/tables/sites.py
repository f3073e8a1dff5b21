"""Opens this rank's files, and says which rows belong to which site."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.text import WARNING, counted, listing, quoted
from elmix.data.tables.files import assign_files, list_files, name_sites, refuse_site_count
from elmix.data.tables.names import SiteFinder, fold, in_order
from elmix.data.tables.reader import read_table
from elmix.data.tables.reduce import reduce_and_broadcast
from elmix.data.tables.table import Column, Table
from elmix.distributed.layout import Layout
from elmix.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from elmix.distributed.group import Group

DEFAULT_SITE_COLUMN = "site"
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
    here: list[SiteRows]  # when `pooled`, the whole table
    column: str | None  # names the site in other tables
    one_table: bool = False  # which every rank reads
    pooled: bool = False  # it names no sites, and is dealt among the agents

    @property
    def names(self) -> list[str]:
        return [name for names in self.by_rank for name in names]

    @property
    def tables(self) -> list[Table]:
        return list({id(site.table): site.table for site in self.here}.values())


def open_sites(options: TableOptions, group: "Group", agents: int, notes: list[str]) -> Sites:
    path = Path(options.path).expanduser()
    is_file = path.exists() and not path.is_dir()
    files, passed = ({}, []) if is_file else list_files(options)
    own = {"file": is_file, "sizes": {name: f.stat().st_size for name, f in files.items()}}
    if passed:
        notes.append(f"not taken for tables, by their suffix: {listing(passed)}")
    by_rank = reduce_and_broadcast(group, {str(group.rank): own}, lambda seen: _plan(options, seen))
    if by_rank is None:
        return _from_one_table(
            _read(next(iter(files.values()), path), options), options, group, agents
        )
    names = name_sites([file for part in by_rank for file in part])
    tables = {names[file]: _read(files[file], options) for file in by_rank[group.rank]}
    inside = {name: _site_named_inside(table, options) for name, table in tables.items()}
    renamed, column = reduce_and_broadcast(group, inside, lambda found: _rename(found, options))
    return Sites(
        [[renamed[names[file]] for file in part] for part in by_rank],
        [SiteRows(renamed[name], table, np.arange(len(table))) for name, table in tables.items()],
        column,
    )


def site_indices(column: Column, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's index into `names` or −1, and the names that are no site."""
    codes, texts = column.distinct
    finder = SiteFinder(names)
    indices = np.array([finder.index(text) for text in texts], np.int64)
    unknown = [t for t, i in zip(texts, indices, strict=True) if i < 0]
    return indices[codes], [text for text in unknown if fold(text) not in column.table.markers]


def _read(path: Path, options: TableOptions) -> Table:
    expected = [*options.target, *options.side_columns, *options.drop, options.site]
    table = read_table(path, options, [name for name in expected if name], "data.path")
    if not len(table):
        raise InputError(f"{table.label} has a header and no rows")
    return table


def _plan(options: TableOptions, listings: dict[str, Any]) -> list[list[str]] | None:
    """The files of each rank, or None for one table that all of them read."""
    is_file = [each["file"] for each in listings.values()]
    if any(is_file):
        if not all(is_file):
            raise InputError(
                f"data.path: rank {is_file.index(False)} cannot see {options.path}; every rank"
                " reads a single table, so copy it there, or use one file per site"
            )
        return None
    seen = [each["sizes"] for each in listings.values()]
    files = {file for sizes in seen for file in sizes}
    if not files:
        path = Path(options.path).expanduser()
        if path.is_dir():
            raise InputError(
                f"data.path: no CSV, TSV, Parquet or xlsx file in {path}; for other names or for"
                f" subfolders, use a glob such as {path}/*/*"
            )
        hint = did_you_mean(path.name, [entry.name for entry in path.parent.glob("*")])
        raise InputError(f"data.path: no file or folder matches {path}{hint}")
    if len(files) == 1 and options.site is not None and all(seen):
        return None
    refuse_site_count(len(files), "data.path")
    Layout.even(len(files), len(seen))  # refuses more ranks than sites
    if [] in (by_rank := assign_files(seen)):
        raise InputError(
            f"rank {by_rank.index([])} has no site: its machine runs more ranks than it has"
            " site files. Start fewer ranks there, or check data.path on that machine"
        )
    return by_rank


def _site_named_inside(table: Table, options: TableOptions) -> dict[str, Any]:
    """What a site's file says of its own name. Without data.site, no cell is shared."""
    column = table.find(options.site or DEFAULT_SITE_COLUMN)
    if column is None:
        return {"varies": False, "name": None}
    texts = [text for text in dict.fromkeys(column.distinct[1]) if text]
    names = [text for text in texts if fold(text) not in table.markers]
    names = names or [text for text in texts if text in _POSSIBLE_NAMES][:1]
    if options.site is not None and len(names) > 1:
        raise InputError(
            f"data.site: {table.label} holds several sites, but a folder has one file per"
            " site; give data.path one table, or unset data.site to make each file a site"
        )
    return {"varies": len(names) > 1, "name": names[0] if names and options.site else None}


def _rename(found: dict[str, Any], options: TableOptions) -> tuple[dict[str, str], str | None]:
    names = {file: inside["name"] or file for file, inside in found.items()}
    name, count = Counter(names.values()).most_common(1)[0]
    if count > 1:
        twins = listing(file for file in names if names[file] == name)
        raise InputError(f"data.site: the files {twins} are all site {quoted(name)}; join them")
    is_feature = any(inside["varies"] for inside in found.values())
    return names, None if is_feature else options.site or DEFAULT_SITE_COLUMN


def _from_one_table(table: Table, options: TableOptions, group: "Group", agents: int) -> Sites:
    if options.site is None:
        refuse_site_count(agents, "agents")
        rows_by_site = {"": np.arange(len(table))}
        names = [str(agent) for agent in range(agents)]
    else:
        rows_by_site = _rows_by_site(table.require(options.site, "data.site"), options)
        names = in_order(rows_by_site)
    sizes = {name: len(rows) for name, rows in rows_by_site.items()}
    reduce_and_broadcast(
        group, {str(group.rank): sizes}, lambda copies: _refuse_other_copies(copies, table)
    )
    by_rank = Layout.even(len(names), group.size).share_out(names)
    pooled = options.site is None
    here = [SiteRows(n, table, rows_by_site[n]) for n in ([""] if pooled else by_rank[group.rank])]
    return Sites(by_rank, here, options.site, one_table=True, pooled=pooled)


def _refuse_other_copies(copies: dict[str, Any], table: Table) -> None:
    for rank, sizes in copies.items():
        if sizes != copies["0"]:
            raise InputError(
                f"data.path: ranks 0 and {rank} have different copies of {table.label}"
            )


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
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(list(sizes.values()))[:-1])
    sites = {name: rows for name, rows in zip(sizes, parts, strict=True) if name not in gaps}
    if gaps:
        text = f"dropped {counted(sum(sizes[name] for name in gaps), 'row')} with no site"
        if doubtful := gaps & _POSSIBLE_NAMES - set(options.missing):
            text = f"{WARNING}{text}; if {listing(doubtful)} is a site, add it to data.not_missing"
        table.remark("no site", text)
    if kept := [name for name in sites if fold(name) in table.markers]:
        table.remark(
            "kept", f"{listing(kept)} is a site; if it means no site, add it to data.missing"
        )
    finder = SiteFinder(list(sites))
    if twins := [name for name in sites if finder.has_twin(name)]:
        table.remark("twins", f"{WARNING}these are separate sites, as written: {listing(twins)}")
    return sites
