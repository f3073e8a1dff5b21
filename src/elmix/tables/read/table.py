"""A table as it was written, whose columns can be read as numbers, dates or labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from elmix.config.tables import ReadOptions
from elmix.core.cell_errors import CellError
from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, counted, listing, quoted
from elmix.errors import InputError, did_you_mean
from elmix.tables.read.cells import Cells, Coded, Texts
from elmix.tables.read.dates import (
    ORDERS,
    are_versions,
    dates_from_numbers,
    moments_from_numbers,
    parse_date,
    parse_dates,
)
from elmix.tables.read.durations import SECONDS, parse_durations
from elmix.tables.read.locale import (
    Choice,
    Locale,
    choose_date_order,
    choose_decimal,
    has_two_readings,
)
from elmix.tables.read.markers import markers, number_markers
from elmix.tables.read.names import fold, tidy, words_of
from elmix.tables.read.numbers import Numbers, parse_number, parse_numbers
from elmix.tables.read.odd_dates import (
    are_doubtful,
    are_placeholders,
    has_short_year,
    in_likely_century,
    suspect_placeholder,
)
from elmix.tables.read.zones import parse_offsets, shifts

_DATE_WORDS = frozenset({"date", "datum", "fecha", "datetime"})


class Cell(IntEnum):
    BLANK = 0
    WHOLE = 1
    FRACTION = 2
    DATE = 3
    WORD = 4


@dataclass(frozen=True)
class Remark:
    text: str
    cell: str = ""  # an example from the file, which stays at its site

    @property
    def with_cell(self) -> str:
        return f"{self.text}; found {quoted(self.cell)}" if self.cell else self.text


@dataclass(eq=False)
class Table:
    label: str  # for messages
    options: ReadOptions
    optional: Sequence[str] = ()  # of data.columns, those that a file with no header may lack
    keeps_empty_rows: bool = False  # as rows to predict do, so that the predictions line up
    lines: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # of each row in the file
    line_word: str = "line"
    usual_decimal: str | None = None  # what the kind of file suggests
    locale: Locale = field(default_factory=Locale)
    columns: dict[str, "Column"] = field(default_factory=dict)  # by key
    remarks: dict[str, Remark] = field(default_factory=dict)  # by topic
    sheets: np.ndarray | None = None  # of each row, if they come from several
    site_map: dict[str, Any] | None = None  # by which it was brought to a schema, as JSON
    # The cells of some columns as the user gave them, for copying.
    read_as_written: Callable[[Sequence["Column"]], list[Any]] = lambda columns: []

    def __len__(self) -> int:
        return len(self.lines)

    def set_columns(
        self, names: Sequence[str], cells: Sequence[Cells], positions: Sequence[int] = ()
    ) -> None:
        """A column's key ignores letter case, unless that alone tells it from another."""
        names = [tidy(name) for name in names]
        spellings = Counter(map(fold, set(names)))
        for name, values, position in zip(
            names, cells, positions or range(len(names)), strict=True
        ):
            key = fold(name) if spellings[fold(name)] == 1 else name
            column = Column(self, name, values, position)
            if key in self.columns and not np.array_equal(self.columns[key].text, column.text):
                raise InputError(f"{self.label}: two columns are called {quoted(name)}; rename one")
            self.columns[key] = column

    def key(self, name: str) -> str:
        name = str(name)  # a data frame's columns may be named by numbers
        return tidy(name) if tidy(name) in self.columns else fold(name)

    def find(self, name: str | None) -> "Column | None":
        return None if name is None else self.columns.get(self.key(name))

    def require(self, name: str, setting: str) -> "Column":
        if (column := self.find(name)) is None:
            names = [column.name for column in self.columns.values()]
            raise no_such_column(setting, name, self.label, names)
        return column

    def where(self, row: int) -> str:
        sheet = "" if self.sheets is None else f", sheet {quoted(self.sheets[row])}"
        return f"{self.label}{sheet}, {self.line_word} {self.lines[row]}"

    def remark(self, topic: str, text: str, cell: str = "") -> None:
        self.remarks.setdefault(topic, Remark(text, cell))

    @cached_property
    def markers(self) -> frozenset[str]:
        usual = markers(self.options.rules_version)
        return (usual | set(map(fold, self.options.missing))) - self.kept_markers

    @cached_property
    def blanks(self) -> frozenset[str]:
        """The markers among numbers and dates."""
        return self.markers | (number_markers(self.options.rules_version) - self.kept_markers)

    @cached_property
    def blank_shapes(self) -> set[str]:
        return set(Texts.of(self.blanks).shapes.texts)

    @property
    def has_first_rules(self) -> bool:
        """Whether it is for an older run, which has to get the rows that it began with."""
        return self.options.rules_version == 1

    @property
    def has_fourth_rules(self) -> bool:
        """Or later ones. Without them, an older model reads its rows as it always has."""
        return self.options.rules_version > 3

    @cached_property
    def kept_markers(self) -> frozenset[str]:
        return frozenset(map(fold, self.options.not_missing)) - {""}

    @cached_property
    def decimal_marks(self) -> set[str]:
        """Those that columns of numbers show beyond doubt."""
        return {
            mark
            for column in self.columns.values()
            if (mark := column.parsed.mark) and column.is_mostly_numbers
        }


def no_such_column(setting: str, name: str, place: str, names: Iterable[str]) -> InputError:
    name, names = str(name), list(names)
    hint, has = did_you_mean(name, names) or ".", listing(names, 40) or "none"
    return InputError(f"{setting}: no column {quoted(name)} in {place}{hint} It has {has}")


@dataclass(eq=False)
class Column:
    table: Table
    name: str
    held: Cells
    position: int  # in the file
    codes: np.ndarray | None = None  # the numbers behind a statistical package's value labels

    @property
    def cells(self) -> np.ndarray:
        """Trimmed text, or numbers where the file has types."""
        return self.held if isinstance(self.held, np.ndarray) else self.text

    @property
    def text(self) -> np.ndarray:
        return np.array(list(self._coded.texts), object)[self._coded.codes]

    @cached_property
    def _coded(self) -> Coded:
        if not isinstance(self.held, np.ndarray):
            return self.held.coded if isinstance(self.held, Texts) else self.held
        codes, values = pd.factorize(self.held, use_na_sentinel=False)
        texts = ("" if np.isnan(value) else str(value).removesuffix(".0") for value in values)
        return Coded(codes.astype(np.int32), Texts.of(texts))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each row's index into the column's distinct texts, and those texts."""
        return self._coded.codes, [tidy(text) for text in self._coded.texts]

    @cached_property
    def parsed(self) -> Numbers:
        heartbeat.beat()
        if isinstance(self.held, np.ndarray):
            return Numbers(self.held.astype(np.float64, copy=False))
        return parse_numbers(self.held, self.table.options.rules_version)

    @cached_property
    def kinds(self) -> np.ndarray:
        """The `Cell` of each row."""
        values = self.parsed.values
        kinds = (values != np.floor(values)).view(np.int8) + np.int8(Cell.WHOLE)  # or FRACTION
        kinds[np.isinf(values)] = Cell.WORD
        rows, codes, texts = self._others
        is_date = ~np.isnan(self._date_readings[:, :2]).all(1)
        by_text = np.where(is_date, Cell.DATE, Cell.WORD)
        blanks, blank_shapes = self.table.blanks, self.table.blank_shapes
        is_likely = texts.with_shape(lambda shape: fold(shape) in blank_shapes)
        is_likely[is_likely] = [fold(text) in blanks for text in texts.where(is_likely)]
        by_text[is_likely | self._are_no_dates] = Cell.BLANK
        kinds[rows] = by_text.astype(np.int8)[codes]
        if self._missing_numbers:
            kinds[np.isin(values, self._missing_numbers)] = Cell.BLANK
        words = words_of(self.name)
        if _DATE_WORDS.intersection(words) and "to" not in words:  # unlike "sales to date"
            is_number = (kinds == Cell.WHOLE) | (kinds == Cell.FRACTION)
            if not np.isnan(dates_from_numbers(values[is_number])).any():
                kinds[is_number] = Cell.DATE
        return kinds

    @property
    def is_mostly_numbers(self) -> bool:
        return bool(
            2 * np.count_nonzero(np.isfinite(self.parsed.values)) > np.count_nonzero(self.kinds)
        )  # BLANK is 0

    @cached_property
    def numbers(self) -> np.ndarray:
        """NaN where a cell is missing, and with a warning where it is no number."""
        if self.codes is not None:
            return np.where(np.isin(self.codes, self._missing_numbers), np.nan, self.codes)
        values = self.parsed.read_with(self._decimal_mark())
        if self.parsed.points and self.parsed.commas:
            self._warn("marks", "has both decimal points and decimal commas; both were read")
        unit = self.parsed.unit
        if self.time_unit and self.durations:
            lengths = self.durations[0] / SECONDS[self.time_unit]
            values, unit = np.where(np.isnan(lengths), values, lengths), ""
        if unit:
            self._warn(f"unit {unit}", f"was read as numbers, without the unit {quoted(unit)}")
        if (row := self.parsed.first_footnote) is not None and not self.time_unit:
            self._warn("footnotes", "was read as numbers, without their footnote marks", row)
        unusable = ~np.isfinite(values) | np.isin(values, self._missing_numbers)
        self._warn_of_strays(unusable, "number", "data.categories")
        return values if np.isnan(values[unusable]).all() else np.where(unusable, np.nan, values)

    @property
    def time_unit(self) -> str | None:
        """That of its numbers, if the sites have agreed that it holds durations."""
        return self.table.locale.units.get(fold(self.name))

    @cached_property
    def durations(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each row's seconds or NaN, and its form. None if no cell is a duration."""
        # "90 min" and "90 s" may have been read as numbers, without their unit or footnote.
        is_dressed = self.parsed.unit or self.parsed.first_footnote is not None
        if not is_dressed and np.isnan(parse_durations(self._others[2])[0]).all():
            return None
        seconds, forms = parse_durations(self._coded.texts)
        seconds = np.where(self.kinds == Cell.BLANK, np.nan, seconds[self._coded.codes])
        return None if np.isnan(seconds).all() else (seconds, forms[self._coded.codes])

    def words_like(self, pattern: str) -> np.ndarray:
        """Whether each row has a word, the whole of which fits `pattern`."""
        rows, codes, texts = self._others
        found = np.zeros(len(self.table), bool)
        found[rows] = texts.match(pattern)[codes]
        return found & (self.kinds == np.int8(Cell.WORD))

    @cached_property
    def date_orders(self) -> set[str]:
        """Of day first and month first, those that some cell can only be."""
        day_first, month_first = ~np.isnan(self._date_readings[:, :2]).T
        only = {"dmy": day_first & ~month_first, "mdy": month_first & ~day_first}
        return {order for order, cells in only.items() if cells.any()}

    @cached_property
    def dates(self) -> np.ndarray:
        """Days since 1970. NaN where a cell is missing, and with a warning where it is no date."""
        days = self._dates_in(self._date_order())
        self._warn_of_strays(np.isnan(days), "date", "data.categories")
        if not self.table.has_fourth_rules:
            return days
        self._warn_of_odd_dates(days)
        zone = self.table.locale.zones.get(fold(self.name))
        return days + shifts(days, self.offsets, zone) if zone else days

    @cached_property
    def offsets(self) -> np.ndarray:
        """How far each row's time is ahead of UTC, in days, or NaN."""
        rows, codes, texts = self._others
        offsets = np.full(len(self.table), np.nan)
        offsets[rows] = parse_offsets(texts)[codes]
        return offsets

    def _warn_of_odd_dates(self, days: np.ndarray) -> None:
        rows, codes, texts = self._others
        asked = self._are_among(self.table.options.missing)
        if len(found := rows[(self._are_no_dates & ~asked)[codes]]):
            what = "has a placeholder for no date, which counted as missing (see data.not_missing)"
            self._warn("placeholder", what, found[0])
        row = suspect_placeholder(days)
        if row is not None and days[row] not in _days_of(self.table.options.not_missing):
            what = "has a date that repeats far from all others; if it means none, add it to"
            self._warn("far date", f"{what} data.missing, and otherwise to data.not_missing", row)
        is_doubtful = are_doubtful(days[rows], self.name)
        if is_doubtful.any() and len(found := rows[is_doubtful & has_short_year(texts)[codes]]):
            what = "has years of two digits, whose century was guessed; write them with four"
            self._warn("century", what, found[0])

    @cached_property
    def _are_no_dates(self) -> np.ndarray:
        """Of the texts that are no number, the dates that stand for none."""
        if not self.table.has_fourth_rules:
            return np.zeros(len(self._others[2]), bool)
        options, days = self.table.options, np.fmin(*self._date_readings.T[:2])
        is_usual = are_placeholders(days) & ~self._are_among(options.not_missing)
        return is_usual | self._are_among(options.missing)

    def _are_among(self, texts: list[str]) -> np.ndarray:
        """A date is the same in any spelling, which a file with types does not show."""
        return np.logical_or(*np.isin(self._date_readings[:, :2], _days_of(texts)).T)

    @cached_property
    def likely_dates(self) -> np.ndarray:
        """For counting and grouping, where it does not matter whether the day comes first."""
        order = self.table.options.date_order or self.table.locale.date_order or "dmy"
        return self._dates_in(min(self.date_orders) if len(self.date_orders) == 1 else order)

    @cached_property
    def counts_up(self) -> bool:
        """Whether the cells number the rows."""
        return bool((np.diff(self.parsed.values) == 1).all())

    @property
    def has_versions(self) -> bool:
        """Whether the cells that could be dates, such as 1.2.10, are versions instead."""
        has_dates = bool((self.kinds == np.int8(Cell.DATE)).any())
        return has_dates and are_versions(self.name, self._others[2])

    @property
    def distinct_words(self) -> int:
        """How many different cells are no number."""
        return len(self._others[2])

    def count_distinct_texts(self, rows: np.ndarray) -> int:
        """Among those of the rows that are dates or words."""
        rows = rows[(self.kinds[rows] >= np.int8(Cell.DATE)) & np.isnan(self.parsed.values[rows])]
        return len(pd.unique(self._coded.codes[rows])) if len(rows) else 0

    def _dates_in(self, order: str) -> np.ndarray:
        rows, codes, _ = self._others
        days = self._date_readings[:, ORDERS.index(order)][codes]
        if len(rows) < len(self.table):
            of_texts, days = days, moments_from_numbers(self.parsed.values)
            days[rows] = of_texts
        days[self.kinds == Cell.BLANK] = np.nan
        return days

    @cached_property
    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Each row's index into the labels, or −1 where it is missing, and the labels."""
        codes, texts = self.distinct
        labels = [None if self._is_marker(text) else as_label(text) for text in texts]
        merged, distinct = pd.factorize(np.array(labels, object))
        return merged.astype(np.int32)[codes], distinct.tolist()

    def _is_marker(self, text: str) -> bool:
        if text.casefold() in self.table.markers:
            return True
        return any(value in parse_number(text) for value in self._missing_numbers)

    @cached_property
    def _missing_numbers(self) -> list[float]:
        values = [parse_number(text)[0] for text in self.table.options.missing]
        return [value for value in values if not np.isnan(value)]

    @cached_property
    def _others(self) -> tuple[np.ndarray, np.ndarray, Texts]:
        """The rows that are no number, their indices into their distinct texts, and those."""
        is_other, held = np.isnan(self.parsed.values), self.held
        rows = np.flatnonzero(is_other)
        if isinstance(held, Texts):
            return rows, *held.where(is_other).coded
        if isinstance(held, Coded):
            is_used = np.bincount(held.codes[rows], minlength=len(held.texts)) > 0
            return rows, (is_used.cumsum() - 1)[held.codes[rows]], held.texts.where(is_used)
        return rows, np.zeros(len(rows), np.int32), Texts.of([""] * bool(len(rows)))

    @cached_property
    def _date_readings(self) -> np.ndarray:
        texts, table = self._others[2], self.table
        readings = parse_dates(texts, table.options.rules_version)
        return in_likely_century(readings, texts, self.name) if table.has_fourth_rules else readings

    def _decimal_mark(self) -> str:
        table, parsed = self.table, self.parsed
        if parsed.doubtful is None:
            return "."
        if mark := parsed.mark or table.options.decimal:
            return mark
        choice = choose_decimal(parsed, table.decimal_marks, table.usual_decimal, table.locale)
        return self._accept("decimal", choice, parsed.doubtful)

    def _date_order(self) -> str:
        table, readings, (rows, codes, _) = self.table, self._date_readings, self._others
        if len(self.date_orders) > 1 and not table.options.date_order:
            is_date = ~np.isnan(readings[codes, :2])
            day, month = rows[(is_date & ~is_date[:, ::-1]).argmax(0)]
            raise InputError(
                f"{table.where(day)}: column {quoted(self.name)} has a date with the day first, and"
                f" in {table.line_word} {table.lines[month]} one with the month first; write them"
                " one way, or choose with data.date_order=dmy or mdy"
            )
        choice = choose_date_order(
            readings, self.date_orders, table.options.date_order, table.locale
        )
        return self._accept("order", choice, rows[has_two_readings(readings)[codes]])

    def _accept(self, topic: str, choice: Choice, doubtful: np.ndarray) -> str:
        """A warning or a refusal quotes the first of the `doubtful` rows."""
        if choice.value is None:
            place, cell = self.table.where(doubtful[0]), str(self.cells[doubtful[0]])
            raise CellError(
                f"{place}: {quoted(cell)} in column {quoted(self.name)} {choice.doubt}", cell
            )
        if choice.doubt:
            self._warn(topic, choice.doubt, doubtful[0])
        return choice.value

    def _warn_of_strays(self, unusable: np.ndarray, noun: str, setting: str) -> None:
        if not len(strays := np.flatnonzero(unusable & (self.kinds != np.int8(Cell.BLANK)))):
            return
        what = (
            f"holds {noun}s, so {counted(len(strays), 'other value')} counted as missing"
            f" (see data.missing and {setting})"
        )
        ends = {"lowest": "[<≤].*", "highest": "[>≥].*"}
        if lost := [end for end in ends if self.words_like(ends[end])[strays].any()]:
            what += (
                f". Its {' and '.join(lost)} values are written as a limit, and so are lost; to"
                " keep them, write a number in their place, such as half of a lower limit"
            )
        self._warn("strays", what, strays[0])

    def _warn(self, topic: str, what: str, row: int | None = None) -> None:
        place = self.table.label if row is None else self.table.where(row)
        text = f"{WARNING}{place}: column {quoted(self.name)} {what}"
        cell = "" if row is None else str(self.cells[row])
        self.table.remark(f"{topic} {fold(self.name)}", text, cell)


def _days_of(texts: list[str]) -> list[float]:
    days = (np.fmin.reduce(parse_date(text)[:2]) for text in texts)
    return [day for day in days if not np.isnan(day)]


def as_label(text: str) -> str:
    """One label for "1", "1.0" and "1,0", which is how different programs save the same code."""
    if re.fullmatch(r"-?\d\.\d+[eE]\+\d\d", text):
        text = str(float(text))
    found = re.fullmatch(r"(-?\d+)(?:\.0+|,00?|,(\d\d?))", text)
    if found is None:
        return text
    return f"{found[1]}.{found[2]}" if found[2] else found[1]
