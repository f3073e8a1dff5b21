"""`elmix evaluate`: rows with their targets in, scores out."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter

from elmix.commands.predict import add_model_arguments, print_csv, side_of

DESCRIPTION = """\
Score a run's models on rows that they never trained on, for each site and for
all rows, with 95% intervals. The rows need the target's column, and are
predicted as `elmix predict` would."""

EXAMPLES = """\
examples:
  elmix evaluate RUN_DIR later_rows.csv
  elmix evaluate oslo.safetensors rows.csv --site oslo --csv > scores.csv"""


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix evaluate",
        description=DESCRIPTION,
        epilog=EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    add_model_arguments(parser, rows="a table with the target's column")
    parser.add_argument("--csv", action="store_true", help="write CSV, with a line for each score")
    arguments = parser.parse_args(argv)
    side = side_of(arguments)

    from elmix.predict.trained import load
    from elmix.report.fresh_rows import print_fresh_scores

    run = load(arguments.run_dir, trust=arguments.trust)
    found = run.evaluate(arguments.rows, arguments.site, side, arguments.map)
    if arguments.csv:
        print_csv(found)
    else:
        print_fresh_scores(found)
