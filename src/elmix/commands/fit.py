"""`elmix fit`: `elmix train data=table experiment=auto`, with friendlier arguments."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Sequence
from pathlib import Path

from elmix.commands import train
from elmix.errors import InputError

_USAGE = """\
elmix fit PATH --target Y [--site COLUMN] [--group COLUMN] [--time COLUMN]
                 [--event COLUMN] [--weight COLUMN] [--schema FILE] [--map FILE]
                 [--epsilon E] [--side FILE] [--leave-site-out] [--out DIR]
                 [KEY=VALUE ...]"""

_DESCRIPTION = """\
Train one model for each site of a table, with no settings to choose, and say
whether the sites did better together than each would have alone."""

_EPILOG = """\
Any setting of `elmix train` may follow, as in data.drop=[id,notes] or seed=1.

examples:
  elmix fit patients.csv --target outcome --site hospital
  elmix fit trial.csv --target days --event died --site hospital
  elmix fit stations/ --target Tmax --side places.csv --out runs/weather
  elmix predict runs/weather new_rows.csv"""


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix fit",
        usage=_USAGE,
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("path", metavar="PATH", help="one table, or a folder or quoted glob with a file per site")
    add(
        "--target",
        metavar="Y",
        action="append",
        required=True,
        help="the column to predict; repeat it for several columns of numbers",
    )
    add("--site", metavar="COLUMN", help="the column that names each row's site")
    add(
        "--group",
        metavar="COLUMN",
        help="keep each patient, or other group, on one side",
    )
    add("--time", metavar="COLUMN", help="test on the latest rows by this date or number")
    add("--event", metavar="COLUMN", help="the target is a time: 1 for an event, 0 if censored")
    add("--weight", metavar="COLUMN", help="how much each row counts, in training and the scores")
    add("--schema", metavar="FILE", help="the columns that all sites agreed on; see `elmix schema`")
    add("--map", metavar="FILE", help="this site's own names and codes for the schema")
    add("--side", metavar="FILE", help="a table of side information, one row per site")
    add("--epsilon", metavar="E", type=float, help="differential privacy; it needs --schema")
    add(
        "--leave-site-out",
        action="store_true",
        help="also train the common model without each site, and score it there",
    )
    add("--out", metavar="DIR", help="the run folder (default: a new one in outputs/)")
    given, rest = parser.parse_known_args(argv)
    if rest and "=" not in rest[0] and Path(rest[0]).is_file():
        raise InputError(
            f"PATH: {given.path} and {rest[0]} are several; give their folder, or a glob in quotes"
            " such as 'sites/*.csv'"
        )
    rest = ["leave_site_out=true"] * given.leave_site_out + rest
    if given.epsilon is not None:
        rest.insert(0, f"privacy.epsilon={given.epsilon}")
    named = given.path, given.target, given.site, given.side, given.out
    flags = "group", "time", "event", "weight", "schema", "map"
    keys = {key: getattr(given, key) for key in flags}
    train.main([*overrides(*named, **keys), *rest])


def overrides(
    path: str,
    targets: Sequence[str],
    site: str | None,
    side: str | None,
    out: str | None,
    **of_data: str | None,
) -> list[str]:
    """The settings of `elmix train` that these stand for. Each is taken as text, to the letter."""
    from elmix.commands.overrides import literal  # Hydra is slow to import, for --help

    texts = {"data.path": path, "data.site": site, "data.side": side, "run_dir": out}
    texts |= {f"data.{key}": text for key, text in of_data.items()}
    return [
        "data=table",
        "experiment=auto",
        f"data.target=[{','.join(literal('', name).removeprefix('=') for name in targets)}]",
        *(literal(key, text) for key, text in texts.items() if text is not None),
    ]
