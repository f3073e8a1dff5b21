"""`elmix export`: a model as one ONNX file."""

import json
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

from elmix.commands.predict import add_reading_arguments
from elmix.core.text import listing, quoted

DESCRIPTION = """\
Write a site's model, or the common one, as one ONNX file that needs neither
elmix nor torch. It has an input for each raw column, by its name, and the
outputs "prediction" and, for classes, "probabilities"."""

EXAMPLES = """\
examples:
  elmix export RUN_DIR --site oslo --out oslo.onnx
  elmix export RUN_DIR --out common.onnx"""

FORMS = {
    "number": "numbers, as float64, with NaN for a gap",
    "date": "dates, as float64 days since 1970-01-01, with NaN for a gap",
    "category": 'categories, as text, with "" for a gap',
}


def main(argv: list[str]) -> None:
    parser = ArgumentParser(
        prog="elmix export",
        description=DESCRIPTION,
        epilog=EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("run_dir", metavar="RUN_DIR", help="a run's folder, or one model file")
    parser.add_argument("--out", metavar="FILE", required=True, help="such as model.onnx")
    parser.add_argument("--site", metavar="NAME", help="whose model (default: the common one)")
    parser.add_argument(
        "--rows",
        metavar="ROWS",
        help="the site's table, to name its own categories if the run keeps only their hashes",
    )
    parser.add_argument(
        "--at",
        metavar="TIME",
        type=float,
        action="extend",
        nargs="+",
        help="for a time to an event, add the chance of no event up to each of these times",
    )
    add_reading_arguments(parser)
    arguments = parser.parse_args(argv)

    from elmix.predict.trained import load

    run = load(arguments.run_dir, trust=arguments.trust)
    path = Path(arguments.out).expanduser()
    run.export(path, arguments.site, arguments.map, rows=arguments.rows, at=arguments.at)
    _describe(path)


def _describe(path: Path) -> None:
    import onnx

    model = onnx.load(path, "protobuf")
    about = {each.key: json.loads(each.value) for each in model.metadata_props}
    site = about["site"]
    whose = "the common model" if site is None else f"the model of site {quoted(site)}"
    print(f"wrote {whose} to {path}" + "; --site gives a site's own" * (site is None))
    for kind, form in FORMS.items():
        if names := [each.name for each in model.graph.input if each.doc_string == kind]:
            print(f"  {form}: {listing(names, 30)}")
    for key, words in (("units", "counts in"), ("zones", "is on the clock of")):
        for name, value in about.get(key, {}).items():
            print(f"  {quoted(name)} {words} {value}")
    print(f"  outputs: {listing((each.name for each in model.graph.output), 30)}")
