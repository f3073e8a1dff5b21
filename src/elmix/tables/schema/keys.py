"""Finds the columns of keys that repeat, such as a patient's, whatever they are called.

Unlike a diagnosis, a key is mostly at one site, or long, or has only a few rows in all. No value is
shared to tell that.
"""

from typing import Any
from zlib import crc32

import numpy as np

from elmix.federation.agree import hand_out
from elmix.federation.overlap import at_several_sites
from elmix.federation.union import Key
from elmix.tables.read.table import Column
from elmix.tables.schema.identifiers import is_identifier, names_no_key
from elmix.tables.schema.planning import kind_of
from elmix.tables.schema.survey import MANY, ColumnCounts, Survey
from elmix.tables.setup import Setup
from elmix.tables.sites import Sites

_SAMPLE = 200  # values of a column at a site, roughly, that are compared
_FEW_ROWS = 10  # of a code, on average
_FEWEST_ROWS = 4  # the same, of a text that does not look like a code
_LONG = 6  # digits, which few lists of codes need
_OWN = 0.7  # of the rows, whose value no other site has
_EVEN = 0.4  # of the rows, the most that the commonest tenth of the keys have


def find_keys(sites: Sites, survey: Survey, setup: Setup) -> None:
    """Collective. Tells rank 0's `survey`."""
    if not setup.rules.finds_keys or setup.earlier is not None:
        return
    sums = setup.context.sums
    strides = hand_out(sums.group, lambda: [_suspects(survey, sites, setup)] * sums.group.size)
    if not strides:
        return
    rows = [
        {
            key: _sample(site.table.columns.get(key), site.rows, each)
            for key, each in strides.items()
        }
        for site in sites.here
    ]
    values = [{(key, label) for key in strides for label in own[key]} for own in rows]
    shared = set[Key]() if sites.is_dealt else at_several_sites(sums, values)
    shares = np.zeros((len(rows), len(strides), 6), np.int64)
    for own, share in zip(rows, shares, strict=True):
        for key, tally in zip(strides, share, strict=True):
            lone = [n for label, n in own[key].items() if (key, label) not in shared]
            sizes = sorted(own[key].values(), reverse=True)
            long = sum(sum(map(str.isdigit, label)) >= _LONG for label in own[key])
            top = sum(sizes[: len(sizes) // 10])
            tally[:] = sum(sizes), sum(lone), top, len(sizes), len(lone), long
    total = sites.total(sums, "spread of codes", shares)
    for key, tally in zip(strides, total.tolist(), strict=True):
        if sums.group.is_principal and _is_key(survey.counts(key), *tally):
            survey.keys.add(key)


def _suspects(survey: Survey, sites: Sites, setup: Setup) -> dict[str, int]:
    """The columns of many categories, each with the share of its values to compare, as 1 in n."""
    options = setup.options
    named: list[Any] = [
        *options.target,
        *options.categories,
        *options.numbers,
        *options.dates,
        *options.drop,
    ]
    named += [*options.side_columns, sites.column, options.group, options.split_by, options.weight]
    suspects = {}
    for key in sorted(set(survey.names) - {survey.key(name) for name in named if name}):
        if not survey.has_counts(key):
            continue
        counts = survey.counts(key)
        is_many = counts.distinct > MANY and counts.values_at.max() >= _FEW_ROWS
        is_open = is_many and kind_of(counts) == "category" and not names_no_key(counts.name)
        is_small = counts.filled <= _FEWEST_ROWS * counts.distinct
        if (
            is_open
            and (_is_coded(counts) or is_small)
            and not is_identifier(counts, "category", setup.rules)
        ):
            suspects[key] = 1 + counts.distinct // (_SAMPLE * counts.sites)
    return suspects


def _sample(column: Column | None, rows: np.ndarray, stride: int) -> dict[str, int]:
    """The rows of some of the values. Every site picks the same."""
    if column is None:
        return {}
    codes, labels = column.labels
    found: dict[str, int] = {}
    for code, size in zip(*np.unique(codes[rows], return_counts=True), strict=True):
        label = labels[code].casefold() if code >= 0 else ""
        if label and not crc32(label.encode(errors="replace")) % stride:
            found[label] = found.get(label, 0) + int(size)
    return found


def _is_coded(counts: ColumnCounts) -> bool:
    return 2 * counts.coded > counts.words


def _is_key(
    counts: ColumnCounts,
    rows: int,
    lone_rows: int,
    top_rows: int,
    values: int,
    lone: int,
    long: int,
) -> bool:
    """From the sampled values of all sites, where one that several have counts at each."""
    fewest = lone + (values - lone) / counts.sites
    if counts.table_words and not counts.numbers:  # one table shows how many there are in all
        fewest = values * counts.table_words / counts.distinct
    is_own, is_even = lone_rows > _OWN * rows, top_rows <= _EVEN * rows
    if not _is_coded(counts):
        return is_own and is_even and rows <= _FEWEST_ROWS * fewest
    if (is_own and counts.sites > 1) or (is_even and 2 * long > values):
        return True
    return is_even and rows <= (_FEW_ROWS if is_own else _FEWEST_ROWS + 1) * fewest
