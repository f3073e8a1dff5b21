"""Counts of what each column holds at each site. No value is shared at this stage."""

from dataclasses import dataclass

import numpy as np

from elmix.config.tables import TableOptions
from elmix.core.heartbeat import heartbeat
from elmix.core.text import listing, quoted
from elmix.data.messages import ColumnSurvey
from elmix.data.tables.dates import dates_from_numbers
from elmix.data.tables.names import fold, tidy
from elmix.data.tables.sites import SiteRows, Sites
from elmix.data.tables.table import Cell, Column, no_such_column
from elmix.errors import InputError

_YEARS = 1800, 2200


@dataclass(frozen=True)
class Counts:
    """Of one column, with an entry for each site."""

    name: str
    whole: np.ndarray
    fractions: np.ndarray
    dates: np.ndarray
    words: np.ndarray
    distinct: np.ndarray
    distinct_words: np.ndarray
    serial: np.ndarray  # 1 where the cells count up by one, or are long codes
    days: np.ndarray  # distinct
    table_words: np.ndarray  # distinct at all sites of one table together, or 0 if unknown

    @property
    def numbers(self) -> int:
        return int(self.whole.sum() + self.fractions.sum())

    @property
    def filled(self) -> int:
        return self.numbers + int(self.dates.sum() + self.words.sum())


def survey_site(site: SiteRows, sites: Sites, options: TableOptions, auto: bool) -> ColumnSurvey:
    heartbeat.beat()
    columns = site.table.columns
    dated = set(map(fold, options.dates))
    counts = [
        [
            *_count(column, site.rows, auto, fold(column.name) in dated),
            column.distinct_words if auto and sites.one_table else 0,
        ]
        for column in columns.values()
    ]
    return ColumnSurvey(
        file=site.table.label,
        names={key: column.name for key, column in columns.items()},
        counts=np.array(counts, np.int64),
        orders=sorted({order for column in columns.values() for order in column.date_orders}),
        marks=sorted(site.table.decimal_marks),
    )


def _count(column: Column, rows: np.ndarray, auto: bool, is_dated: bool) -> list[int]:
    kinds = column.kinds[rows]
    _, whole, fractions, dates, words = np.bincount(kinds, minlength=len(Cell)).tolist()
    values = column.parsed.values[rows][(kinds == Cell.WHOLE) | (kinds == Cell.FRACTION)]
    distinct = len(np.unique(values))
    distinct_words = column.count_distinct_texts(rows[kinds >= Cell.DATE]) if dates + words else 0
    serial = distinct == whole > 0 and bool(
        column.counts_up or (np.diff(values) == 1).all() or _are_long_codes(values)
    )
    if auto and whole and not fractions:
        serial &= not _are_within(values, *_YEARS)
        is_packed = _are_within(values, *(year * 10_000 for year in _YEARS))  # as in 20240131
        if (is_dated or is_packed) and not np.isnan(dates_from_numbers(values)).any():
            whole, dates = 0, dates + whole
    days = 0
    if dates:
        moments = column.likely_dates[rows]
        days = len(np.unique(np.floor(moments[~np.isnan(moments)])))
    return [whole, fractions, dates, words, distinct + distinct_words, distinct_words, serial, days]


def _are_within(values: np.ndarray, low: int, high: int) -> bool:
    return bool(low < values.min() and values.max() < high)


def _are_long_codes(values: np.ndarray) -> bool:
    return bool(values.min() >= 1e7 and len(str(int(values.min()))) == len(str(int(values.max()))))


class Survey:
    """All sites' counts, on rank 0."""

    def __init__(self, sites: dict[str, ColumnSurvey], options: TableOptions, auto: bool) -> None:
        self.options, self.auto = options, auto
        self.sites = list(sites.values())
        self.names: dict[str, str] = {}
        for site in self.sites:
            self.names = site.names | self.names
        self._positions = [{key: i for i, key in enumerate(s.names)} for s in self.sites]
        files = {site.file for site in self.sites}
        self.place = files.pop() if len(files) == 1 else options.path

    def key(self, name: str) -> str:
        return tidy(name) if tidy(name) in self.names else fold(name)

    def require(self, name: str, setting: str) -> str:
        if (key := self.key(name)) not in self.names:
            raise no_such_column(setting, name, self.place, self.names.values())
        return key

    def files_without(self, key: str) -> list[ColumnSurvey]:
        return [site for site in self.sites if key not in site.names]

    def counts(self, key: str, setting: str | None = None) -> Counts:
        name = self.names[key]
        if lacking := self.files_without(key):
            file, names = lacking[0].file, lacking[0].names.values()
            if setting:
                raise no_such_column(setting, name, file, names)
            has = next(site.file for site in self.sites if key in site.names)
            raise InputError(
                f"column {quoted(name)} is in {has} but not in {file}, which has"
                f" {listing(names, 20)}; rename it, or leave it out with data.drop"
            )
        rows = [s.counts[at[key]] for s, at in zip(self.sites, self._positions, strict=True)]
        return Counts(name, *np.array(rows).T)

    def habit(self, field: str) -> str | None:
        shown = {value for site in self.sites for value in getattr(site, field)}
        return shown.pop() if len(shown) == 1 else None
