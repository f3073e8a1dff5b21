"""What `elmix evaluate` prints."""

import pandas as pd

from elmix.core.text import labels, quoted
from elmix.evaluation.fresh_rows import ALL_ROWS
from elmix.families.registry import FAMILIES
from elmix.report.console import print_line, print_table
from elmix.report.numbers import MISSING, column, counts, unit_scores
from elmix.report.tables import Table

_NAME_WIDTH = 32
_MOST_LINES = 100  # of the table by site and class, beyond which it shows only all rows


def print_fresh_scores(scores: pd.DataFrame) -> None:
    """From what `score_by_site` gives."""
    grouped_by = " or ".join(map(quoted, scores.attrs["grouped_by"]))
    weighted_by = scores.attrs.get("weighted_by")
    if scores.site.nunique() == 2:  # one site has all the rows
        scores = scores[scores.site != ALL_ROWS]
    whole, by_class = scores[scores.of == ""], scores[scores.of != ""]
    if not whole.empty:
        _print(whole)
        sites = scores.site.nunique()
        if sites > 1 and sites * by_class.of.nunique() > _MOST_LINES:
            print_line("With --csv, each site has the following scores too.")
            by_class = by_class[by_class.site == ALL_ROWS]
    if not by_class.empty:
        _print(by_class, "target" if whole.empty else "class")
    how = (
        f"allow for rows with one {grouped_by}" if grouped_by else "take the rows to be independent"
    )
    print_line(f"The brackets hold 95% intervals, which {how}.")
    if weighted_by:
        print_line(f"Each row counts by its {quoted(weighted_by)}.")
    if (scores.value.notna() & scores.low.isna()).any():
        print_line(f"There is no interval where all the rows have one {grouped_by}.")
    if scores.value.isna().any():
        print_line(f'"{MISSING}" stands where the rows or cases are too few to give a figure.')


def _print(scores: pd.DataFrame, of: str = "") -> None:
    lines = scores.drop_duplicates(["site", "of"])
    columns = [("site", [label or "all rows" for label in _labels(lines.site)])]
    columns += [(of, _labels(lines.of))] if of else []
    words = range(len(columns))
    columns += [("rows", counts(lines.rows))] if of != "class" else []
    columns += [(name, _cells(name, own)) for name, own in scores.groupby("score", sort=False)]
    table = Table.of(columns)
    print_table([table.header, *table.rows], words=words, above=False)


def _labels(names: pd.Series) -> list[str]:
    distinct = [name for name in names.unique() if name]
    short = dict(zip(distinct, labels(distinct, _NAME_WIDTH), strict=True))
    return [short.get(name, "") for name in names]


def _cells(name: str, scores: pd.DataFrame) -> list[str]:
    has_units = any(f.wording.measure == name and not f.wording.is_share for f in FAMILIES.values())
    ends = scores[["value", "low", "high"]].to_numpy().ravel()
    texts = iter((column if has_units else unit_scores)(ends[~pd.isna(ends)].tolist()))

    def cell(value: float, low: float) -> str:
        if pd.isna(value):
            return MISSING
        return next(texts) if pd.isna(low) else f"{next(texts)} ({next(texts)} to {next(texts)})"

    return list(map(cell, scores.value, scores.low))
