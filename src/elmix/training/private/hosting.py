"""Which rank opens which file. Only the files' names are sent, and none is opened yet."""

from dataclasses import dataclass
from pathlib import Path

from elmix.config.tables import TableOptions
from elmix.core.messages import message
from elmix.distributed.group import Group
from elmix.errors import Refused
from elmix.federation.agree import announce
from elmix.tables.files import assign_files, list_files, name_sites, refuse_site_count
from elmix.tables.read.in_memory import Frame, GivenTables, Source


@message
class FileNames:
    """The names of the site's data files, without their sizes."""

    names: list[str]


@dataclass(frozen=True)
class Hosting:
    tables: GivenTables  # by which a lone process opens this rank's sites
    files: list[Path]
    by_rank: list[list[str]] | None = None  # the sites; one process learns them from its tables


def find_hosting(
    options: TableOptions, tables: GivenTables, group: Group, dedicated: bool
) -> Hosting:
    """Collective."""
    path = Path(options.path).expanduser()
    if group.size == 1:
        return _alone(options, tables, path)
    is_host = not (dedicated and group.is_principal)
    if is_host and path.is_file():
        raise Refused(
            "data.path: with privacy.epsilon on several ranks, give a folder with a file for each"
            " site. Every rank would read all of a single table, so run that in one process"
        )
    files = list_files(options)[0] if is_host else {}
    seen = [dict.fromkeys(each.names, 0) for each in announce(group, FileNames(sorted(files)))]
    by_rank = [list[str]()] * dedicated + assign_files(seen[dedicated:], dedicated)
    if [] in by_rank[dedicated:]:
        raise Refused(
            f"rank {by_rank.index([], dedicated)} has no site file of its own: check data.path"
            " there, or start fewer ranks. With dedicated_principal=true, rank 0 needs none"
        )
    names = name_sites([file for part in by_rank for file in part])
    refuse_site_count(len(names), "data.path")
    own = {names[file]: files[file] for file in by_rank[group.rank]}
    sites = [[names[file] for file in part] for part in by_rank]
    return Hosting(GivenTables(by_site=own), list(own.values()), sites)


def _alone(options: TableOptions, tables: GivenTables, path: Path) -> Hosting:
    sources: list[Source] = [*tables.by_site.values(), *tables.frames.values()]
    is_one = "data.path" in tables.frames or (not sources and path.is_file())
    sources = sources or ([path] if is_one else list(list_files(options)[0].values()))
    files = [Path(each).expanduser() for each in sources if not isinstance(each, Frame)]
    if len(files) < len(sources):
        files = []  # a ledger of some tables would pass for that of all
    if is_one and options.site is None:  # dealing it out to agents would copy rows
        name = "all" if isinstance(sources[0], Frame) else name_sites([path.name])[path.name]
        tables = GivenTables(by_site={name: sources[0]})
    return Hosting(tables, files)
