"""`elmix report`: a run as one HTML page."""

from argparse import ArgumentParser
from pathlib import Path

from elmix.errors import ElmixError


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix report",
        description="Write RUN_DIR/report.html, one self-contained page with the learning curves,"
        " each site's error, the mixing matrix, trust and a map of the sites, and print its path."
        " A run that is still training, or was stopped, is shown as far as it got.",
    )
    parser.add_argument("run_dir", metavar="RUN_DIR", type=Path, help="the folder of a run")
    run_dir = parser.parse_args(argv).run_dir.expanduser()

    from elmix.report.page import write_report

    try:
        print(write_report(run_dir))
    except OSError as error:
        raise ElmixError(f"cannot make the report in {run_dir}: {error}") from error
