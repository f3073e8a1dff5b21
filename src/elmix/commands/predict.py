"""`elmix predict`: raw rows in, predictions out."""

import io
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from itertools import chain
from typing import TYPE_CHECKING, Literal

from elmix.core.text import write_csv
from elmix.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

DESCRIPTION = """\
Predict with a run's models. Writes CSV to standard output: one line for each
row, with a column "prediction" and, for classes, the probability of each.
A time to an event has "risk" and "median" instead.
Rows that have the site column each use their own site's model. After
`elmix fit`, a site that never trained gets the common model, from any one file."""

EXAMPLES = """\
examples:
  elmix predict RUN_DIR rows.csv --keep id > predictions.csv
  elmix predict RUN_DIR rows.csv --site oslo --threshold 0.2
  elmix predict RUN_DIR rows.csv --at 365 730
  elmix predict RUN_DIR rows.csv --side lat=59.9 lon=10.7"""


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix predict",
        description=DESCRIPTION,
        epilog=EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    add_model_arguments(parser, rows="a table; for a run that was not on tables, a .npy array")
    parser.add_argument(
        "--keep",
        metavar="COLUMN",
        action="extend",
        nargs="+",
        default=[],
        help="copy these columns of the rows to the output",
    )
    parser.add_argument(
        "--threshold",
        metavar="P",
        type=float,
        help="of two classes, predict the second wherever its probability is at least P",
    )
    parser.add_argument(
        "--interval",
        metavar="P",
        type=float,
        help='for numbers, add "lower" and "upper", which hold this share of rows, such as 0.9',
    )
    parser.add_argument(
        "--at",
        metavar="TIME",
        type=float,
        action="extend",
        nargs="+",
        help='for a time to an event, add the chance of none up to each time, as in "survival_365"',
    )
    arguments = parser.parse_args(argv)
    side = side_of(arguments)

    from elmix.predict.trained import load

    run = load(arguments.run_dir, trust=arguments.trust)
    which = arguments.rows, arguments.site, side, arguments.keep, arguments.map
    extras = {key: getattr(arguments, key) for key in ("threshold", "interval", "at")}
    print_csv(run.predict(*which, **extras))


def add_model_arguments(parser: ArgumentParser, rows: str) -> None:
    """The run, the rows with their help, and which model predicts them."""
    parser.add_argument("run_dir", metavar="RUN_DIR", help="a run's folder, or one model file")
    parser.add_argument("rows", metavar="ROWS", help=rows)
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--site", metavar="NAME", help="use this site's model for every row")
    where.add_argument(
        "--side",
        metavar="COLUMN=VALUE",
        action="extend",
        nargs="+",
        help="the side information of a site that never trained, for every row",
    )
    where.add_argument(
        "--side-from-rows",
        action="store_true",
        help="rows of sites that never trained have their side information in its columns",
    )
    add_reading_arguments(parser)


def add_reading_arguments(parser: ArgumentParser) -> None:
    """How rows are written, and whether any code may build the model."""
    written = parser.add_mutually_exclusive_group()
    written.add_argument(
        "--map",
        metavar="FILE",
        help="the rows' names and codes for the run's schema (default: the site's own)",
    )
    written.add_argument(
        "--no-map",
        dest="map",
        action="store_const",
        const=False,
        help="the rows have the schema's names and codes",
    )
    parser.add_argument(
        "--trust", action="store_true", help="build the run's model whatever code that calls"
    )


def print_csv(table: "pd.DataFrame") -> None:
    if "probability_true" in table:  # as a schema names the classes of a boolean
        table["prediction"] = table["prediction"].replace({False: "false", True: "true"})
    for name, column in table.items():
        if column.dtype != "float64":  # so that a day gains no time, and a float32 no digits
            table[name] = column.astype(str).where(column.notna(), "")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(sys.stdout, chain([table.columns], table.itertuples(index=False, name=None)))


def side_of(arguments: Namespace) -> dict[str, str] | Literal["rows"] | None:
    if not arguments.side:
        return "rows" if arguments.side_from_rows else None
    values = {}
    for pair in arguments.side:
        column, equals, value = pair.partition("=")
        if not equals or column in values:
            raise InputError(f'--side: give each column once, as COLUMN=VALUE, not "{pair}"')
        values[column] = value
    return values
