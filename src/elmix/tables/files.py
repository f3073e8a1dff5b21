"""Which files are sites, what the sites are called, and which rank hosts each."""

import glob
import os
import re
from collections import defaultdict
from pathlib import Path, PurePosixPath

from elmix.config.tables import TableOptions
from elmix.core.text import in_order, listing
from elmix.distributed.layout import Layout
from elmix.errors import InputError
from elmix.tables.read.limits import MAX_SITES
from elmix.tables.read.names import tidy

_TABLE = r"csv|tsv|tab|psv|txt|data?|parquet|pq|xls[xm]?"
_USUAL_SUFFIX = re.compile(rf"\.({_TABLE}|gz)$", re.I)
_OF_SAS_OR_SPSS = re.compile(r"\.(sas7bdat|xpt|z?sav)$", re.I)
_SUFFIX = re.compile(rf"(\.({_TABLE}|dta|sas7bdat|xpt|z?sav)(\.(gz|bz2|xz|zip))?|\.gz)$", re.I)
_NOT_DATA = re.compile(r"\.|~\$|(readme|licen[cs]e)(\.|$)|.*\.(md|names|pdf|ini|db)$", re.I)


def list_files(options: TableOptions) -> tuple[dict[str, Path], list[str]]:
    """This machine's site files by relative path, and the names passed over. Opens none."""
    others = (options.side, options.heldout, options.test)
    not_sites = {Path(other).expanduser().resolve() for other in others if other}

    def is_site(file: Path) -> bool:
        return file.resolve() not in not_sites and not _NOT_DATA.match(file.name)

    path = Path(options.path).expanduser()
    if path.is_dir():
        root, found = path, [entry for entry in path.iterdir() if entry.is_file()]
        files = [file for file in found if _USUAL_SUFFIX.search(file.name)]
        # Beside such tables, Stata files and archives tend to be what they were made from.
        if not any(map(is_site, files)):
            files = [file for file in found if _SUFFIX.search(file.name)]
        elif options.rules_version > 3:  # a hospital's own file, unless it was also exported
            stems = {_SUFFIX.sub("", file.name) for file in files}
            files += [f for f in found if _OF_SAS_OR_SPSS.search(f.name) and f.stem not in stems]
    else:
        fixed = next((i for i, part in enumerate(path.parts) if glob.has_magic(part)), None)
        if fixed is None:
            return {}, []
        root = Path(*path.parts[:fixed])
        files = found = [
            file for file in root.glob(str(Path(*path.parts[fixed:]))) if file.is_file()
        ]
    sites = {file.relative_to(root).as_posix(): file for file in files if is_site(file)}
    passed = [f.name for f in set(found) - set(files) if not _NOT_DATA.match(f.name)]
    return sites, in_order(passed)


def name_sites(files: list[str]) -> dict[str, str]:
    """Each file's site: its name without the suffix, or its folder where that is needed."""
    paths = [PurePosixPath(os.fsencode(file).decode(errors="replace")) for file in files]
    stems = [_SUFFIX.sub("", path.name) for path in paths]
    folders = [str(path.parent) for path in paths]
    both = [str(path.parent / stem) for path, stem in zip(paths, stems, strict=True)]
    for candidates in (stems, folders if len(set(stems)) == 1 else both, both):
        names = [tidy(name) for name in candidates]
        if len(set(names)) == len(files):
            return dict(zip(files, names, strict=True))
    twins = [file for file, name in zip(files, names, strict=True) if names.count(name) > 1]
    raise InputError(
        f"data.path: {listing(twins)} would be the same site; choose one kind of file with a glob"
        " such as '*.csv'"
    )


def refuse_site_count(sites: int, setting: str) -> None:
    if sites > MAX_SITES:
        raise InputError(f"{setting}: found {sites:,} sites, and the limit is {MAX_SITES:,}")


def assign_files(seen: list[dict[str, int]], first: int = 0) -> list[list[str]]:
    """The files of each rank from `first` on, given the size of each file that each sees."""
    viewers: dict[str, list[int]] = defaultdict(list)
    for rank, sizes in enumerate(seen):
        for file, size in sizes.items():
            viewers[file].append(rank)
            if size != seen[viewers[file][0]][file]:
                raise InputError(
                    f"data.path: ranks {first + viewers[file][0]} and {first + rank} have different"
                    f' files called "{file}"; a file\'s name is its site, so give each its own'
                )
    names = name_sites(list(viewers))
    by_site = {names[file]: file for file in viewers}
    by_viewers: dict[tuple[int, ...], list[str]] = defaultdict(list)
    for name in in_order(by_site):
        by_viewers[tuple(viewers[by_site[name]])].append(name)
    hosted: list[list[str]] = [[] for _ in seen]
    for ranks in sorted(by_viewers, key=len):
        theirs = by_viewers[ranks]
        least_busy = sorted(ranks, key=lambda rank: len(hosted[rank]))[: len(theirs)]
        parts = Layout.even(len(theirs), len(least_busy)).share_out(theirs)
        for rank, part in zip(least_busy, parts, strict=True):
            hosted[rank] += part
    return [[by_site[name] for name in in_order(part)] for part in hosted]
