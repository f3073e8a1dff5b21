"""The tables that show how the common model did at the sites that it never saw."""

from dataclasses import dataclass
from statistics import fmean

from elmix.core.text import counted, labels, listing
from elmix.families.registry import family_with
from elmix.report.measure import wording
from elmix.report.numbers import MISSING, column, counts, percentages, unit_scores
from elmix.report.tables import Table
from elmix.runs.records import LeaveSiteOut, LeftOutScore, LeftOutSite, Summary

_NAME_WIDTH = 32
_MOST_SCORES = 6


@dataclass(frozen=True)
class LeftOutView:
    lead: str
    tables: list[Table]


def left_out_view(summary: Summary, most_sites: int | None = None) -> LeftOutView | None:
    if (found := summary.leave_site_out) is None:
        return None
    names, lead = list(found.sites), _lead(found)
    if most_sites and len(names) > most_sites:
        names = sorted(names, key=lambda name: -(found.sites[name].error or 0))[:most_sites]
        lead += f" These are the {most_sites} worst of {len(found.sites):,} sites."
    tables = [_errors(summary, found, names), _scores(found, names)]
    return LeftOutView(lead, [table for table in tables if table.rows and len(table.header) > 1])


def _lead(found: LeaveSiteOut) -> str:
    is_alone = all(len(set(fold) - set(found.faulty)) == 1 for fold in found.folds)
    what = "each site" if is_alone else f"each of {len(found.folds)} folds of sites"
    lead = (
        f"At a site that never trained: the common model was trained again without {what}, and"
        " scored on all the rows left out. Only the encoding of the columns had seen them."
    )
    if found.faulty:
        lead += f" No model learnt from {listing(found.faulty)}, which the principal distrusted."
    return lead


def _errors(summary: Summary, found: LeaveSiteOut, names: list[str]) -> Table:
    family = family_with(found.metric)
    assert family is not None
    words, sites = family.wording, found.sites
    errors = {
        f"left-out {words.measure}": {name: site.error for name, site in sites.items()},
        "naive": {name: site.naive for name, site in sites.items()},
    }
    note = f'"naive" always guesses the site\'s {words.naive_guess}, which the model cannot know'
    own = {name: summary.sites[name].test for name in sites}
    if wording(summary) and any(error is not None for error in own.values()):
        errors["own model"] = own
        note += '; "own model" is the one that the site got, on its test rows'
    # The totals can be compared only if they cover the same sites.
    whole = [name for name in sites if all(each[name] is not None for each in errors.values())]
    rows = [sites[name].rows for name in whole]
    weights = {"own model": [summary.sites[name].weight for name in whole]}
    values = [each[name] for each in errors.values() for name in names]
    values += [
        fmean([each[name] or 0 for name in whole], weights.get(heading, rows)) if whole else None
        for heading, each in errors.items()
    ]
    write = percentages if words.is_share else column
    texts = iter(write(None if value is None else words.convert(value) for value in values))
    columns = [("site", labels(names, _NAME_WIDTH))]
    columns += [(heading, [next(texts) for _ in names]) for heading in errors]
    table = Table.of([*columns, ("rows", counts(sites[name].rows for name in names))])
    note += "."
    if withheld := sum(site.withholds for site in sites.values()):
        note += f" At {counted(withheld, 'site')}, scores that would count a rare class are only"
        note += " in the site's own report."
    total = "all rows" if len(whole) == len(sites) else counted(len(whole), "site")
    return Table(table.header, table.rows, [total, *texts, *counts([sum(rows)])], note)


def _scores(found: LeaveSiteOut, names: list[str]) -> Table:
    """Those that the table of errors lacks."""
    family = family_with(found.metric)
    assert family is not None
    sites = [found.sites[name] for name in names]
    fullest = sorted(sites, key=lambda site: -len(site.scores))
    keys = list(dict.fromkeys((each.score, each.of) for site in fullest for each in site.scores))
    ofs = list(dict.fromkeys(of for _, of in keys if of))
    is_plain = family.categorical or len(ofs) == 1
    keys = [key for key in keys if key[0] != family.wording.measure or not is_plain]
    short = dict(zip(ofs, labels(ofs, _NAME_WIDTH), strict=True))
    columns = [("site", labels(names, _NAME_WIDTH))]
    for score, of in keys[:_MOST_SCORES]:
        heading = f"{score}: {short[of]}" if of and len(ofs) + family.categorical > 1 else score
        has_units = score == family.wording.measure
        columns.append((heading, [_cell(_find(site, score, of), has_units) for site in sites]))
    note = "The brackets hold 95% intervals, which allow for any groups that the split keeps."
    if any(MISSING in cells for _, cells in columns[1:]):
        note += f' "{MISSING}" stands where the rows or cases are too few to give a figure.'
    if rest := len(keys[_MOST_SCORES:]):
        note += f" The summary has {counted(rest, 'more score')}."
    return Table.of(columns, note)


def _find(site: LeftOutSite, score: str, of: str) -> LeftOutScore | None:
    return next((each for each in site.scores if (each.score, each.of) == (score, of)), None)


def _cell(score: LeftOutScore | None, has_units: bool) -> str:
    if score is None:
        return MISSING
    value, low, high = (column if has_units else unit_scores)([score.value, score.low, score.high])
    return f"{value} ({low} to {high})"
