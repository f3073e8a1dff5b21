"""`summary.json`: the outcome of a finished run."""

from dataclasses import asdict
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from elmix.runs.folder import write_atomically
from elmix.runs.formats import FORMAT, damaged, parse_versioned, strict_json
from elmix.runs.records import Summary

SUMMARY = "summary.json"


def write_summary(run_dir: Path, summary: Summary) -> None:
    """One line for each field, each site and each row of P."""
    fields = {"format": FORMAT, **vars(summary)}
    fields |= {key: asdict(part) for key in _RECORDS if (part := fields[key])}
    texts = {key: strict_json(value) for key, value in fields.items() if key not in _BLOCKS}
    texts["sites"] = _block(
        "{}",
        [f"{strict_json(name)}: {strict_json(vars(site))}" for name, site in summary.sites.items()],
    )
    for key in _MATRICES:
        rows = fields[key]
        texts[key] = "null" if rows is None else _block("[]", [strict_json(row) for row in rows])
    body = ",\n".join(f'  "{key}": {text}' for key, text in texts.items())
    write_atomically(run_dir / SUMMARY, f"{{\n{body}\n}}\n".encode())


_RECORDS = ("verdict", "scores", "importance", "privacy", "leave_site_out")
_MATRICES = ("mixing", "body_mixing")
_BLOCKS = ("sites", *_MATRICES)


def _block(brackets: str, lines: list[str]) -> str:
    return f"{brackets[0]}\n    " + ",\n    ".join(lines) + f"\n  {brackets[1]}"


def read_summary(run_dir: Path) -> Summary | None:
    """None for a run that has not finished."""
    path = run_dir / SUMMARY
    if not path.is_file():
        return None
    try:
        return TypeAdapter(Summary).validate_python(parse_versioned(path.read_bytes(), path))
    except ValidationError as error:
        first = error.errors()[0]
        raise damaged(path, f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
