"""Counts of what each column holds at each site. No value is shared at this stage."""

import re
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Literal

import numpy as np
import pandas as pd

from elmix.core.heartbeat import heartbeat
from elmix.core.text import listing, quoted
from elmix.data.messages import ColumnSurvey
from elmix.errors import InputError
from elmix.federation.agree import collect, hand_out
from elmix.federation.cover import hides_sites
from elmix.tables.absent import written_columns
from elmix.tables.read.dates import dates_from_numbers, moments_from_numbers, names_dates
from elmix.tables.read.durations import CLOCK, FORMS
from elmix.tables.read.limits import MAX_CATEGORIES
from elmix.tables.read.names import fold, tidy, words_of
from elmix.tables.read.table import Cell, Column, no_such_column
from elmix.tables.schema.rules import Rules
from elmix.tables.schema.subjects import names_keys, names_subjects
from elmix.tables.setup import Setup
from elmix.tables.sites import SiteRows, Sites

_YEARS = 1800, 2200
_PACKED_DATES = tuple(year * 10_000 for year in _YEARS)  # as 20240131 is
_NUMBERING = frozenset({"id", "no", "nr", "num", "number", "#"})
# A Cell itself would have numpy widen every row before comparing.
_WHOLE, _FRACTION = map(np.int8, (Cell.WHOLE, Cell.FRACTION))
MANY = 20  # different values
_GLANCE = 8  # rows
_MOSTLY_DATES = 0.8  # of the different numbers
# All that planning.py and identifiers.py ask of a single site is whether it reaches these numbers
# of different values, numbers, words and days.
_LEVELS = (3, 10, 21, 401, MAX_CATEGORIES + 1), (11,), (4,), (1, 2, 5, 10)
_SPECIAL = CLOCK + 3  # the cells in each form of a duration, and those like the two patterns below
_NUMBERED = r"\d+[^\d.,].*"  # as 4ER+ and 10+ are
_CODED = r"(\D*\d){3}.*"  # as P001 is, and a hash
_SUMS = _SPECIAL + 8  # the counts that are only needed as totals
_OF_DURATIONS = re.compile(r"\b(duration|elapsed|length|pace|lap|run ?time|wait(ing)?|dauer)\b")


@dataclass(frozen=True)
class ColumnCounts:
    """Of one column, over all sites."""

    name: str
    sites: int
    whole: int
    fractions: int
    dates: int
    words: int
    distinct: int  # at each site, added up; at least, in a column of numbers with fractions
    distinct_words: int
    serial: int  # the sites whose cells count up by one, or are long codes
    table_words: int  # distinct at all sites of one table together, or 0 if unknown
    # In a column that names subjects, that count includes numbers.
    # Each site's different values, in no order. From totals, they are rounded down to `_LEVELS`.
    values_at: np.ndarray
    numbers_at: np.ndarray
    words_at: np.ndarray
    days_at: np.ndarray
    numbered: int = 0  # words that start with a number
    coded: int = 0  # words with three digits or more
    time_unit: str = ""  # if it holds durations, which then count as fractions
    names_subjects: bool = False  # by its name
    is_key: bool = False  # by its values

    @property
    def numbers(self) -> int:
        return self.whole + self.fractions

    @property
    def filled(self) -> int:
        return self.numbers + self.dates + self.words


def take_survey(sites: Sites, setup: Setup) -> "Survey":
    """Collective. It is empty on other ranks than rank 0."""
    group, own = setup.context.group, _survey_sites(sites, setup)
    if not setup.rules.totals_only:
        return Survey(collect(group, own), setup)
    sent = collect(group, {n: replace(s, counts=s.counts[:0]) for n, s in own.items()})
    keys, exposed = hand_out(group, lambda: [_keys_to_add(sent, sites, setup)] * group.size)
    if exposed:
        setup.context.sums.cannot_hide(
            f"too few sites have {listing(exposed)}, so a total gives away one site's share",
            "Leave such columns out with data.drop",
        )
    shares = np.zeros((len(own), len(keys), _SUMS + sum(map(len, _LEVELS))), np.int64)
    for share, site in zip(shares, own.values(), strict=True):
        at = {key: index for index, key in enumerate(site.names)}
        counts = np.vstack([site.counts, np.zeros_like(site.counts[0])])  # for what it lacks
        sums, each = _split(counts[[at.get(key, -1) for key in keys]])
        votes = (values[:, None] >= levels for values, levels in zip(each, _LEVELS, strict=True))
        share[:] = np.hstack([sums, *votes])
    total = sites.total(setup.context.sums, "kinds of cell", shares)
    return Survey(sent, setup, dict(zip(keys, total, strict=True)))


def _keys_to_add(
    sent: dict[str, ColumnSurvey], sites: Sites, setup: Setup
) -> tuple[list[str], list[str]]:
    """The columns of all sites and the features of some, and the names of those that few have."""
    survey, options = Survey(sent, setup), setup.options
    having = {key: len(sent) - len(survey.files_without(key)) for key in survey.names}
    aside = [*options.target, *options.drop, *options.side_columns, sites.column]
    aside += [options.split_by, options.group or None, options.weight, options.event]
    wanted = set(having) - {survey.key(name) for name in aside if name}
    if setup.earlier is not None:
        wanted &= set(map(survey.key, setup.earlier.optional))
    some = sorted(key for key in wanted if having[key] < len(sent) and setup.rules.allows_absent)
    keys = sorted([*some, *(key for key in having if having[key] == len(sent))])
    present = (np.array([key in sent[name].names for name in sites.names], float) for key in some)
    hidden = (hides_sites(sites.layout, at) for at in present)
    return keys, [survey.names[k] for k, hides in zip(some, hidden, strict=True) if not hides]


def _split(counts: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """From rows of `_Counter`'s counts: those to add up, and those that are judged by site."""
    *_, distinct, words, _, days, _ = counts.T
    return np.delete(counts, -2, 1), [distinct, distinct - words, words, days]


def _survey_sites(sites: Sites, setup: Setup) -> dict[str, ColumnSurvey]:
    """Column by column, so that the sites of one table find the column in the cache."""
    surveys = {}
    for table, of_table in groupby(sites.here, lambda site: site.table):
        its_sites = list(of_table)
        counts, orders = [], set[str]()
        owners = np.full(len(table), len(its_sites))  # for the rows of no site here
        for index, site in enumerate(its_sites):
            owners[site.rows] = index
        for column in written_columns(table).values():
            heartbeat.beat()
            counter = _Counter(column, setup, sites.one_table)
            counts_words = setup.rules.counts_table_words and sites.one_table
            table_words = column.distinct_words if counts_words else 0
            if (
                counts_words
                and setup.rules.keeps_groups
                and _names_subjects(column.name, setup.rules)
            ):
                table_words += pd.Series(column.parsed.values).nunique()
            counts.append([[*own, table_words] for own in counter.count(its_sites, owners)])
            orders |= set() if counter.has_versions else column.date_orders
        names = {key: column.name for key, column in written_columns(table).items()}
        shown = sorted(orders), sorted(table.decimal_marks)
        for site, own in zip(its_sites, np.array(counts, np.int64).swapaxes(0, 1), strict=True):
            surveys[site.name] = ColumnSurvey(table.label, names, own.copy(), *shown)
    return surveys


def _names_subjects(name: str, rules: Rules) -> bool:
    return names_keys(name) if rules.finds_keys else names_subjects(name)


def holds_versions(column: Column, setup: Setup) -> bool:
    is_dated = fold(column.name) in map(fold, setup.options.dates)
    return setup.rules.knows_odd_dates and not is_dated and column.has_versions


class _Counter:
    """Counts what one column holds in any of its rows."""

    def __init__(self, column: Column, setup: Setup, is_whole: bool) -> None:
        """`is_whole` says that no other file has more of the column."""
        self.column, self.rules, options = column, setup.rules, setup.options
        self.is_dated = fold(column.name) in map(fold, options.dates)
        self.has_versions = holds_versions(column, setup)
        is_number = (column.kinds == _WHOLE) | (column.kinds == _FRACTION)
        self.values = column.parsed.values
        if not np.array_equal(is_number, ~np.isnan(self.values)):  # dates or markers in digits
            self.values = np.where(is_number, self.values, np.nan)
        labels = [*options.categories, *options.target * (options.task == "classification")]
        may_be_other = self.is_dated or fold(column.name) in map(fold, labels)
        # The "none" of "0 none" is no unit, where the other cells are "1 mild" or there are none.
        self.has_labels = bool(
            self.rules.knows_labels
            and column.parsed.unit
            and column.durations is None
            and is_number.sum() > 2
            and np.fmin.reduce(self.values) == np.fmax.reduce(self.values)
        )
        self.is_numbers = is_whole and not may_be_other and column.kinds.max() <= _FRACTION

    def count(self, sites: list[SiteRows], owners: np.ndarray) -> list[list[int]]:
        """For each site. `owners` has each row's index into them."""
        slots = owners * len(Cell)
        slots += self.column.kinds
        tallies = np.bincount(slots, minlength=(len(sites) + 1) * len(Cell))
        by_site = tallies.reshape(-1, len(Cell))[:-1].tolist()
        distinct = self._count_small_numbers(owners, len(sites))
        rows = [site.rows for site in sites]
        usual = map(self._count, rows, by_site, distinct)
        special = self._count_special(owners, len(sites)).tolist()
        return [[*first, *rest] for first, rest in zip(special, usual, strict=True)]

    def _count_special(self, owners: np.ndarray, sites: int) -> np.ndarray:
        column, counts = self.column, np.zeros((sites, _SPECIAL), np.int64)
        masks: dict[int, np.ndarray] = {}
        if self.rules.knows_times and (durations := column.durations):
            seconds, forms = durations
            masks |= {form: (forms == form) & ~np.isnan(seconds) for form in range(CLOCK + 1)}
        if self.rules.knows_labels and column.kinds.max() == Cell.WORD:
            masks |= {-2: column.words_like(_NUMBERED), -1: column.words_like(_CODED)}
        for index, mask in masks.items():
            counts[:, index] = np.bincount(owners[mask], minlength=sites + 1)[:-1]
        return counts

    def _count_small_numbers(self, owners: np.ndarray, sites: int) -> list[int]:
        """Each site's different numbers, if all are whole and in a narrow range. Otherwise 0."""
        if self.is_dated or self.column.kinds.max() != _WHOLE:
            return [0] * sites
        low, high = np.fmin.reduce(self.values), np.fmax.reduce(self.values)
        if max(-low, high) > _PACKED_DATES[0] or (high - low) * sites > 8 * len(owners):
            return [0] * sites
        span = int(high - low) + 2  # the last is for gaps
        is_seen = np.zeros((sites + 1) * span, bool)
        is_seen[np.fmin(self.values - low, span - 1).astype(np.intp) + owners * span] = True
        return np.count_nonzero(is_seen.reshape(-1, span)[:-1, :-1], 1).tolist()

    def _count(self, rows: np.ndarray, tally: list[int], distinct: int) -> list[int]:
        column, (_, whole, fractions, dates, words) = self.column, tally
        texts = column.count_distinct_texts(rows) if dates + words else 0
        if self.has_versions:
            dates, words = 0, dates + words
        if self.has_labels:
            texts += bool(whole + fractions)
            whole, fractions, words, distinct = 0, 0, words + whole + fractions, 0
        serial = False
        if fractions and self.is_numbers:  # measurements, which are not worth sorting
            distinct = len(
                {value for value in self.values[rows[:_GLANCE]].tolist() if value == value}
            )
        elif whole + fractions and not 0 < distinct < whole:  # small and repeated says enough
            values = self.values[rows]
            ordered = np.sort(values)[: whole + fractions]
            distinct = _count_distinct(ordered)
            serial = distinct == whole and self._is_serial(values[~np.isnan(values)], fractions)
            if self.rules.knows_calendar and self._are_dates(ordered, fractions):
                whole, fractions, dates = 0, 0, dates + whole + fractions
        days = 0
        if dates:
            ordered = np.sort(np.floor(column.likely_dates[rows]))
            days = _count_distinct(ordered[: ordered.searchsorted(np.nan)])
        return [whole, fractions, dates, words, distinct + texts, texts, serial, days]

    def _is_serial(self, values: np.ndarray, fractions: int) -> bool:
        are_years = not fractions and _YEARS[0] < values.min() and values.max() < _YEARS[1]
        if self.rules.knows_calendar and are_years:
            return False
        return bool(
            self.column.counts_up or (np.diff(values) == 1).all() or _are_long_codes(values)
        )

    def _are_dates(self, ordered: np.ndarray, fractions: int) -> bool:
        """As 20240131 is, or a spreadsheet's count of days in a column of `data.dates`."""
        if fractions and not self.is_dated:
            return False
        (low, high), knows_odd = _PACKED_DATES, self.rules.knows_odd_dates
        name, middle = self.column.name, ordered[len(ordered) // 2]
        if self.is_dated:
            may_be = knows_odd or not fractions
        elif knows_odd:  # an order's number may begin with its date
            is_numbering = not (_NUMBERING.isdisjoint(words_of(name)) or names_dates(name))
            # Most rows may have no date, and a 0 or a 99991231 in its place.
            inner = ordered[np.searchsorted(ordered, ordered[0], "right") % len(ordered)]
            is_packed = any(
                low < each / 10**digits < high
                for each in (middle, inner)
                for digits in (0, 2, 4, 6)
            )
            may_be = is_packed and not is_numbering
        else:
            may_be = low < middle < high
        if not may_be:
            return False
        distinct = np.unique(ordered)
        read = moments_from_numbers if knows_odd else dates_from_numbers
        is_date = ~np.isnan(read(distinct))
        if not self.is_dated:
            is_date &= distinct > low
        # Among many dates, a 0 or a 99999999 stands for none, and a 20230229 is a slip.
        return bool(is_date.all() or (knows_odd and is_date.mean() >= _MOSTLY_DATES))


def _count_distinct(ordered: np.ndarray) -> int:
    return min(len(ordered), 1) + int(np.count_nonzero(ordered[1:] != ordered[:-1]))


def _are_long_codes(values: np.ndarray) -> bool:
    return bool(values.min() >= 1e7 and len(str(int(values.min()))) == len(str(int(values.max()))))


class Survey:
    """All sites' counts, on rank 0."""

    def __init__(
        self,
        sites: dict[str, ColumnSurvey],
        setup: Setup,
        totals: dict[str, np.ndarray] | None = None,
    ) -> None:
        """`totals`, by column, stand in for the sites' own counts."""
        self.options, self.rules, self._totals = setup.options, setup.rules, totals
        self.sites = list(sites.values())
        self.keys: set[str] = set()  # the columns that `find_keys` has found
        self.names: dict[str, str] = {}
        for site in self.sites:
            self.names = site.names | self.names
        self._positions = [{key: i for i, key in enumerate(s.names)} for s in self.sites]
        files = {site.file for site in self.sites}
        self.place = files.pop() if len(files) == 1 else self.options.path

    def key(self, name: str) -> str:
        return tidy(name) if tidy(name) in self.names else fold(name)

    def require(self, name: str, setting: str) -> str:
        if (key := self.key(name)) not in self.names:
            raise no_such_column(setting, name, self.place, self.names.values())
        return key

    def files_without(self, key: str) -> list[ColumnSurvey]:
        return [site for site in self.sites if key not in site.names]

    def has_counts(self, key: str) -> bool:
        """Of a column that some site lacks, there are counts only if it may become a feature."""
        return not self.files_without(key) or key in (self._totals or ())

    def counts(self, key: str, setting: str | None = None) -> ColumnCounts:
        name = self.names[key]
        lacking = self.files_without(key)
        if lacking and (setting or not self.rules.allows_absent):
            file, names = lacking[0].file, lacking[0].names.values()
            if setting:
                raise no_such_column(setting, name, file, names)
            has = next(site.file for site in self.sites if key in site.names)
            raise InputError(
                f"column {quoted(name)} is in {has} but not in {file}, which has"
                f" {listing(names, 20)}; rename it, or leave it out with data.drop"
            )
        sites = len(self.sites) - len(lacking)
        if self._totals is None:
            rows = [s.counts[at[key]] for s, at in zip(self.sites, self._positions, strict=True)]
            shares, each = _split(np.array(rows))
            total = shares.sum(0)
        else:
            total, each = self._totals[key], []
            reached = iter(total[_SUMS:].tolist())
            for levels in _LEVELS:
                each.append(values := np.zeros(sites, np.int64))
                for level in levels:
                    values[: next(reached)] = level
        *forms, numbered, coded = total[:_SPECIAL].tolist()
        *sums, table_words = total[_SPECIAL:_SUMS].tolist()
        fields: list[Any] = [*sums, table_words // sites, *each, numbered, coded]
        is_named = _names_subjects(name, self.rules)
        counts = ColumnCounts(name, sites, *fields)
        counts = replace(counts, names_subjects=is_named, is_key=key in self.keys)
        if unit := self._time_unit(key, counts, forms):
            return replace(
                counts, whole=0, fractions=counts.filled, dates=0, words=0, time_unit=unit
            )
        return counts

    def _time_unit(self, key: str, counts: ColumnCounts, forms: list[int]) -> str:
        """The unit that most of a column's durations start with, or "" if it holds none."""
        options, filled, (*units, clocks) = self.options, counts.filled, forms
        if 2 * sum(forms) <= filled or key in map(self.key, [*options.categories, *options.dates]):
            return ""
        unit = FORMS[np.argmax(units)] if any(units) else "minutes"
        if key in map(self.key, options.numbers):
            return unit
        # Otherwise 18:05 is a time of day.
        is_length = any(units) or key in map(self.key, options.target)
        is_length |= bool(_OF_DURATIONS.search(" ".join(words_of(counts.name))))
        # A few visits such as "baseline", "2 weeks" and "6 months" are categories.
        is_clean = 10 * (sum(units) + clocks + counts.numbers) >= 9 * filled
        return unit if is_length and (is_clean or counts.values_at.max() > MANY) else ""

    def only(self, field: Literal["marks", "orders"]) -> str | None:
        """The decimal mark or the order of dates, if the sites show just one."""
        shown = {value for site in self.sites for value in getattr(site, field)}
        return shown.pop() if len(shown) == 1 else None
