"""Each site compares its columns with the other sites', and names those that look wrong.

The sites add up votes, from which each takes its own to get the others'. Honest sites differ
widely, so a site only counts as odd where the others agree among themselves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, listing, quoted
from elmix.data.messages import AbsurdColumns, Oddities
from elmix.federation.agree import collect
from elmix.tables.encoding import RowEncoder
from elmix.tables.features import Feature, label_indices, without_codes
from elmix.tables.read.table import Cell, Table
from elmix.tables.setup import Setup
from elmix.tables.sites import SiteRows, Sites
from elmix.tables.splits import Split

_FEWEST, _MOST = 20, 2000  # rows from which a site votes, and that it looks at
_FEWEST_SIZES = 10  # rows from which it votes on sizes
_FEW = 5  # rows
_CODES = np.arange(-1, 11)  # the numbers that may be codes; as many categories are compared
_COMMON = 0.2  # of a site's rows
_PER_OCTAVE, _BINS = 4, 96  # of sizes, around the column's size at all sites
_SMALLEST_FACTOR = 1.5  # between units; a mile is 1.6 km
_VAST = 3.0  # octaves, which a few sites in between do not explain
_COPY = 0.98  # of the variance explained
_CLEAR = 3.0  # standard errors
_MOST_WARNINGS = 8  # of a kind

_WARNINGS = {
    "copy": "column {column} all but copies the target{at}, which flatters the scores; unless it is"
    " known before the target is, leave it out with data.drop",
    "coding": "column {column} may be coded differently{at}, where a value that the other sites"
    " have is missing and another is in its place; use the same codes everywhere",
    "reversed": "column {column} may be coded the other way round{at}, where it goes with the"
    " other columns in the opposite direction; use the same codes everywhere",
    "unit": "column {column} may be in another unit{at}, where its values are of another size than"
    " at the other sites; use the same unit everywhere",
}


class _Votes(NamedTuple):
    """On one column: views of a row of the sum."""

    codes: np.ndarray  # the voters, then the sites that have each code, then where it is common
    sizes: np.ndarray  # the sites in each bin
    ties: np.ndarray  # to the target: the voters, and where it is a copy, rises and falls with it

    @classmethod
    def of(cls, row: np.ndarray) -> "_Votes":
        return cls(row[: -_BINS - 4], row[-_BINS - 4 : -4], row[-4:])


_WIDTH = 1 + 2 * len(_CODES) + _BINS + 4


class _Size(NamedTuple):
    """Of a site's values that are not zero, in octaves."""

    middle: float
    error: float


class _Own(NamedTuple):
    """What a site keeps of a column, to judge it by."""

    codes: dict[int, float]  # the share of the rows with each, if it has a vote on them
    size: _Size | None
    is_words: bool = False  # where the sites together have numbers


def compare_sites(
    sites: Sites,
    splits: list[Split],
    encoder: RowEncoder,
    absurd: dict[str, AbsurdColumns],
    setup: Setup,
) -> None:
    """Collective. The `absurd` columns of the hosted sites have their warning already."""
    target = encoder.target
    targets = [
        Feature(name, "number", centre, scale, missing_codes=target.missing_codes.get(name, []))
        for name, centre, scale in zip(target.names, target.centres, target.scales, strict=False)
    ] or [
        Feature(
            target.names[0], "category", categories=[*target.classes], match_case=target.match_case
        )
    ]
    columns = targets + [feature for feature in encoder.features if feature.kind != "date"]
    shares = np.zeros((len(splits), len(columns), _WIDTH), np.int8)
    kept = [_vote(*each, columns, len(targets)) for each in zip(splits, shares, strict=True)]
    total = sites.total(setup.context.sums, "votes on columns", shares.sum(0)[None])
    own = {}
    for split, share, its in zip(splits, shares, kept, strict=True):
        known = {("unit", name) for name in absurd.get(split.name, AbsurdColumns([])).names}
        found = ((kind, columns[i].name) for kind, i in _judge(its, share, total - share))
        own[split.name] = Oddities([each for each in found if each not in known])
    setup.notes.extend(_describe(collect(setup.context.group, own) or own))


def warn_of_worded_targets(left_out: list[SiteRows], names: list[str], setup: Setup) -> None:
    """Collective. A site is left out if it has words where the others' targets are numbers."""
    own = {
        site.name: Oddities([("coding", n) for n in names if _is_words(site.table, n, site.rows)])
        for site in left_out
    }
    setup.notes.extend(_describe(collect(setup.context.group, own) or own))


def _is_words(table: Table, name: str, rows: np.ndarray) -> bool:
    kinds = np.bincount(table.require(name, "data.path").kinds[rows], minlength=len(Cell))
    return bool(kinds[Cell.WORD] > 0 and not kinds[Cell.WHOLE] + kinds[Cell.FRACTION])


def _describe(sent: dict[str, Oddities]) -> Iterator[str]:
    """Rank 0 has all sites' oddities, and any other rank its own sites'."""
    for kind, text in _WARNINGS.items():
        by_column: dict[str, list[str]] = {}
        for site, own in sent.items():
            for name in (name for its_kind, name in own.found if its_kind == kind):
                by_column.setdefault(name, []).append(site)
        lines = [
            text.format(column=quoted(name), at=f" at {listing(sites)}" * (sites != [""]))
            for name, sites in by_column.items()
        ][:_MOST_WARNINGS]
        if rest := list(by_column)[_MOST_WARNINGS:]:
            lines[-1] += f" (likewise {listing(rest)})"
        yield from (WARNING + line for line in lines)


def _vote(split: Split, share: np.ndarray, columns: list[Feature], targets: int) -> list[_Own]:
    """Fills the site's `share`. The first of the `columns` are the `targets`."""
    rows = split.train[:: -(-len(split.train) // _MOST) or 1]
    if len(rows) < _FEWEST_SIZES:
        return [_Own({}, None)] * len(columns)
    kept, answers = [], []
    for index, (feature, row) in enumerate(zip(columns, share, strict=True)):
        heartbeat.beat()
        votes, values = _Votes.of(row), _values(feature, split, rows)
        known, is_number = values[~np.isnan(values)], feature.kind == "number"
        size = _size(known, feature) if is_number else None
        if size is not None:
            votes.sizes[int(np.clip(size.middle * _PER_OCTAVE + _BINS / 2, 0, _BINS - 1))] = 1
        codes = _vote_on_codes(known, feature, votes.codes)
        is_words = is_number and not len(known) and _is_words(split.table, feature.name, rows)
        kept.append(_Own(codes, size, is_words))
        if index < targets:
            answers.append((values, is_number))
        elif len(known) >= _FEWEST:
            is_copy = any(_explained(values, is_number, *each) >= _COPY for each in answers)
            is_ordered = (is_number or len(codes) == 2) and (
                answers[0][1] or len(kept[0].codes) == 2
            )
            trend = _trend(values, answers[0][0]) if is_ordered else 0
            votes.ties[:] = 1, is_copy, trend > _CLEAR, trend < -_CLEAR
    return kept


def _values(feature: Feature, split: Split, rows: np.ndarray) -> np.ndarray:
    """Numbers, or indices of categories, after which come those that only this site has."""
    column = split.table.require(feature.name, "data.path")
    if feature.kind == "number":
        return without_codes(column.numbers[rows], feature.missing_codes).clip(-1e100, 1e100)
    named = [label for label in feature.categories if label is not None]
    indices = label_indices(column, named, feature.match_case, feature.name)[rows]
    codes = column.labels[0][rows]
    return np.where(indices >= 0, indices, np.where(codes >= 0, len(named) + codes, np.nan))


def _vote_on_codes(known: np.ndarray, feature: Feature, votes: np.ndarray) -> dict[int, float]:
    """The share of the rows that have each code. It is empty if the column holds no codes."""
    codes, counts = np.unique(known, return_counts=True)
    slots = len(_CODES)
    if feature.kind == "number":
        is_coded, codes = len(codes) <= len(_CODES) and {*codes} <= {*_CODES}, codes - _CODES[0]
    else:
        slots = len(feature.categories) - feature.categories.count(None)
        is_coded = max(slots, len(codes)) <= len(_CODES)
    if len(known) < _FEWEST or not is_coded:
        return {}
    has, common = votes[1:].reshape(2, -1)
    named = codes[codes < slots].astype(int)
    votes[0], has[named], common[named] = 1, 1, counts[codes < slots] >= _COMMON * len(known)
    return dict(zip(codes.astype(int).tolist(), counts / len(known), strict=True))


def _size(known: np.ndarray, feature: Feature) -> _Size | None:
    sizes = np.log2(np.abs(known[known != 0])) - np.log2(np.hypot(feature.centre, feature.scale))
    if len(sizes) < _FEWEST_SIZES:
        return None
    sizes.sort()
    cut = len(sizes) // 10
    sizes = sizes.clip(sizes[cut], sizes[-1 - cut])
    return _Size(sizes.mean(), sizes.std() / np.sqrt(len(sizes)))


def _explained(x: np.ndarray, x_is_number: bool, y: np.ndarray, y_is_number: bool) -> float:
    """The share of the variance that a column and a target have in common."""
    is_known = ~np.isnan(x + y)
    x, y = x[is_known], y[is_known]
    # A few rows that differ from the rest can agree by chance.
    if len(x) < _FEWEST or any((v != np.sort(v)[len(v) // 2]).sum() < _FEW for v in (x, y)):
        return 0.0
    if x_is_number and y_is_number:  # by rank, which a logarithm keeps and a far value cannot sway
        return _correlation(_ranks(x), _ranks(y)) ** 2
    groups, values = (y, x) if x_is_number else (x, y)
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if 4 * len(sizes) > len(x):
        return 0.0
    if x_is_number or y_is_number:
        values = values - values.mean()
        between, whole = np.bincount(groups, values) ** 2 @ (1 / sizes), values @ values
        return float(between / whole) if whole else 0.0
    # Goodman and Kruskal's tau
    cells, counts = np.unique(values.astype(int) * len(sizes) + groups, return_counts=True)
    chance = (np.bincount(values.astype(int)) ** 2).sum() / len(x)
    return float(((counts**2 / sizes[cells % len(sizes)]).sum() - chance) / (len(x) - chance))


def _ranks(values: np.ndarray) -> np.ndarray:
    _, indices, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[indices]


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    x, y = x - x.mean(), y - y.mean()
    spread = np.sqrt(x @ x) * np.sqrt(y @ y)
    return float(x @ y / spread) if spread else 0.0


def _trend(x: np.ndarray, y: np.ndarray) -> float:
    """Their correlation, in standard errors."""
    is_known = ~np.isnan(x + y)
    return _correlation(x[is_known], y[is_known]) * np.sqrt(is_known.sum()) if is_known.any() else 0


def _judge(kept: list[_Own], share: np.ndarray, rest: np.ndarray) -> Iterator[tuple[str, int]]:
    """The kind of each oddity, with the index of its column."""
    along, against = [], []
    for index, own in enumerate(kept):
        mine, others = _Votes.of(share[index]), _Votes.of(rest[index])
        if own.is_words or _has_other_codes(own.codes, others.codes):
            yield "coding", index
            continue
        is_coded = own.codes and 2 * others.codes[0] > others.sizes.sum()
        if own.size and not is_coded and _has_other_unit(own.size, others.sizes):
            yield "unit", index
        voters, copies, *trends = others.ties
        # Time may follow the target as closely, but upwards at some sites and downwards at others.
        if mine.ties[1] and not (copies and min(trends) > 0.1 * voters):
            yield "copy", index
        for trend, (same, opposite) in zip(trends, (mine.ties[2:], mine.ties[:1:-1]), strict=True):
            if trend >= max(2, 0.7 * voters):
                along += [index] * same
                against += [index] * opposite
    if len(kept[0].codes) == 2 and against and not along:
        yield "reversed", 0
    else:
        yield from (("reversed", index) for index in against if len(kept[index].codes) == 2)


def _has_other_codes(own: dict[int, float], others: np.ndarray) -> bool:
    """Whether the site lacks a usual code and has another, of which one is in many rows."""
    voters, (has, common) = others[0], others[1:].reshape(2, -1)
    is_usual = 2 * has > voters
    lacking = [code for code in np.flatnonzero(is_usual).tolist() if code not in own]
    # A column that is constant at each site describes the sites.
    if not lacking or is_usual.sum() < 2 or len(own) > np.count_nonzero(has):
        return False
    # No site needs to have both a lacking code and the one in its place.
    is_apart = has + has[lacking].max() <= voters
    instead = [share for code, share in own.items() if code >= len(has) or is_apart[code]]
    return bool(instead and (max(instead) >= _COMMON or (2 * common > has)[lacking].any()))


def _has_other_unit(own: _Size, others: np.ndarray) -> bool:
    sizes = (np.repeat(np.arange(_BINS), others) + 0.5 - _BINS / 2) / _PER_OCTAVE
    if not len(sizes):
        return False
    usual = np.median(sizes)
    distance, spread = abs(own.middle - usual), np.sort(np.abs(sizes - usual))[len(sizes) // 2]
    # Sites that merely differ fill the range between this one and the usual.
    between = np.abs(sizes - (own.middle + usual) / 2) < distance / 4
    least = np.log2(_SMALLEST_FACTOR) * (1 if len(sizes) > 1 else 1.5)
    is_far = distance > max(least + _CLEAR * own.error, 4 * (spread - 0.25 / _PER_OCTAVE))
    return bool(is_far and between.sum() <= len(sizes) * 0.1 * (distance > _VAST))
