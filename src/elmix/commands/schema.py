"""`elmix schema`: a draft from one table, or the check of a site's files against a schema."""

import io
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from pathlib import Path

from elmix.config.tables import TableOptions
from elmix.core.text import counted
from elmix.errors import InputError

_USAGE = """\
elmix schema PATH --target Y [--site COLUMN] [--group COLUMN] [--time COLUMN]
                         [data.KEY=VALUE ...]
       elmix schema PATH --check FILE [--map FILE] [data.KEY=VALUE ...]"""

_DESCRIPTION = """\
Print a draft of a Frictionless Table Schema from one table, for partners to
agree on. Review it before you share it. With --check, list every cell that
does not fit a schema instead. Either way, nothing leaves this machine."""

_EPILOG = """\
examples:
  elmix schema oslo.csv --target outcome > schema.yaml
  elmix schema bonn.csv --check schema.yaml --map bonn.yaml
  elmix fit sites/ --target outcome --schema schema.yaml"""


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix schema",
        usage=_USAGE,
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("path", metavar="PATH", help="a table; to check, also a folder or a quoted glob")
    add("settings", nargs="*", metavar="data.KEY=VALUE", help="how to read it, as for `elmix fit`")
    add("--target", metavar="Y", action="append", help="the column to predict")
    add("--site", metavar="COLUMN", help="the column that names each row's site")
    add("--group", metavar="COLUMN", help="the column of patients, or other groups")
    add("--time", metavar="COLUMN", help="the column of dates or numbers that orders the rows")
    add("--check", metavar="FILE", help="the schema to check PATH against")
    add("--map", metavar="FILE", help="with --check, this site's own names and codes")
    given = parser.parse_intermixed_args(argv)
    if given.check is None and (given.map or not given.target):
        parser.error("give --target to draft a schema, or --check (and any --map) to check by one")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    options = _options(given)
    if options.schema is None:
        _draft(options)
    else:
        _check(options, options.schema, has_target=bool(given.target))


def _options(given: Namespace) -> TableOptions:
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    from elmix.commands.overrides import readable

    values = {"path": given.path, "target": given.target or ["?"], "site": given.site}
    values |= {"group": given.group, "time": given.time, "schema": given.check, "map": given.map}
    for setting in given.settings:
        try:
            if not setting.startswith("data.") or "=" not in setting:
                raise HydraException
            override = OverridesParser.create().parse_override(readable(setting))
        except HydraException:
            raise InputError(f"{setting}: give one PATH, and settings as data.KEY=VALUE") from None
        values[override.key_or_group.removeprefix("data.")] = override.value()
    return TableOptions.parse(values, "data")


def _draft(options: TableOptions) -> None:
    from elmix.tables.agreed.draft import draft_schema

    print(draft_schema(options), end="")


def _check(options: TableOptions, path: str, has_target: bool) -> None:
    from elmix.tables.agreed.checking import files_here, read_conformed, refuse_mismatches
    from elmix.tables.agreed.plan import plan_from_schema
    from elmix.tables.agreed.schema import Schema
    from elmix.tables.agreed.site_map import SiteMap
    from elmix.tables.encoding import log_remarks

    schema, faults = Schema.load(path, "--check"), 0
    if has_target:
        plan_from_schema(schema, options)
    for file, site in list(files_here(options)) or [(Path(options.path), None)]:
        table, found = read_conformed(file, options, schema, SiteMap.load(options.map, site))
        refuse_mismatches(table, [each for each in found if each.is_allowed])
        log_remarks(table)
        found = [each for each in found if not each.is_allowed]
        lines = [
            pair
            for each in found
            for pair in zip(each.rows.tolist() or [-1], each.lines(table), strict=True)
        ]
        for _, line in sorted(lines, key=lambda pair: pair[0]):
            print(line)
        if not lines:
            print(
                f"{table.label} fits the schema {schema.fingerprint}: {counted(len(table), 'row')}"
            )
        faults += len(lines)
    if faults:
        sys.stdout.flush()
        raise InputError(
            f"{counted(faults, 'mismatch', 'mismatches')} with {path}: correct the cells, give this"
            " site's names and codes with --map, or agree on a wider schema"
        )
