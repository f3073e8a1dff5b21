"""Brings a table to the schema's names and values, and finds what does not fit."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from elmix.core.heartbeat import heartbeat
from elmix.core.text import listing, quoted
from elmix.errors import did_you_mean
from elmix.tables.absent import empty_column
from elmix.tables.agreed.schema import DATES, NUMBERS, OTHER, Field, Schema, number_label
from elmix.tables.agreed.site_map import ColumnMap, SiteMap
from elmix.tables.agreed.spelling import FALSE, TRUE, Spelling
from elmix.tables.read.cells import Cells, Coded, Texts
from elmix.tables.read.markers import MISSING
from elmix.tables.read.names import fold, tidy
from elmix.tables.read.table import Column, Table, as_label
from elmix.tables.read.zones import offset_texts, parse_offsets
from elmix.tables.same_values import same_values

_MANY_OTHERS = 0.25  # of a column's values; that many are not rare, but probably other codes


@dataclass(frozen=True)
class Mismatch:
    """One fault of one column, in all the rows that have it."""

    field: str
    problem: str  # follows the cell in a sentence
    column: Column | None  # as the site wrote it; none if the table lacks it
    rows: np.ndarray
    is_allowed: bool = False  # by `allowOther`, so it is only warned of

    def __len__(self) -> int:
        return max(len(self.rows), 1)

    def lines(self, table: Table, most: int | None = None) -> list[str]:
        if (column := self.column) is None:
            return [f"{table.label}: {self.problem}"]
        codes, texts = column.distinct
        name = quoted(column.name)
        name += f" (for {quoted(self.field)})" * (fold(column.name) != fold(self.field))
        cells = (
            quoted(texts[code]) if texts[code] else "an empty cell" for code in codes[self.rows]
        )
        return [
            f"{table.where(row)}: {cell} in column {name} {self.problem}"
            for row, cell in zip(self.rows[:most], cells, strict=False)
        ]


def conform(
    table: Table,
    schema: Schema,
    site_map: SiteMap,
    as_written: Collection[str | None] = (),
    clipped: Collection[str] = (),
) -> list[Mismatch]:
    """Replaces the table's columns, once. A cell that cannot be read becomes a missing one.

    Columns `as_written`, such as the site's and the patient's, keep their text. Those that are
    `clipped` are brought within their range.
    """
    kept = {fold(name) for name in as_written if name}
    only_mapped = [Field(name) for name in site_map.columns if schema.find(name) is None]
    found, columns = [], dict[str, Column | None]()
    for field in [*schema.fields, *only_mapped]:
        heartbeat.beat()
        own = site_map.of(field.name)
        if own.absent or (column := table.find(own.column or field.name)) is None:
            if own.absent and not field.required:
                columns[field.name] = empty_column(table, field.name)
            else:
                found.append(Mismatch(field.name, _lack(table, field, own), None, np.empty(0, int)))
                columns[field.name] = None  # another column of that name must not stand in
            continue
        agreed = field.spelling.overridden_by(Spelling(decimal=table.options.decimal))
        reader = _Reader(column, field, own, site_map.spelling_of(field.name, agreed))
        cells = reader.read(field.name in clipped)
        if fold(field.name) in kept:
            cells = reader.as_written()
        columns[field.name] = Column(table, field.name, cells, column.position)
        found += reader.found
    names = set(map(fold, columns))
    others = {key: each for key, each in table.columns.items() if fold(each.name) not in names}
    twins = len(names) < len(columns)
    table.columns = others | {
        name if twins and sum(fold(n) == fold(name) for n in columns) > 1 else fold(name): column
        for name, column in columns.items()
        if column is not None
    }
    return found


def _lack(table: Table, field: Field, own: ColumnMap) -> str:
    if own.absent:
        return f"the map says that {quoted(field.name)} is absent, but the schema requires it"
    name, names = own.column or field.name, [column.name for column in table.columns.values()]
    if own.column:
        remedy = f", which the map gives for {quoted(field.name)}"
    else:
        remedy = "; a map can give its name here, or say that it is absent"
    return f"there is no column {quoted(name)}{remedy}{did_you_mean(name, names)}"


class _Reader:
    """One column. Each different cell is judged once, and `self.codes` leads from rows to those."""

    def __init__(self, column: Column, field: Field, own: ColumnMap, spelling: Spelling) -> None:
        options = column.table.options
        self.column, self.field, self.found = column, field, list[Mismatch]()
        is_typed = isinstance(column.held, np.ndarray)
        self.spelling = replace(spelling, decimal=".") if is_typed else spelling
        self.codes, texts = column.distinct
        if own.codes:
            texts = _translated(texts, dict(own.codes), keep=True)
        self.texts, self.packed = texts, Texts.of(texts)
        words = {"", *(spelling.missing or ()), *map(tidy, options.missing)}
        self.is_missing = pd.Series(texts, dtype=object).isin(words).to_numpy()
        is_numeric = field.type in NUMBERS + DATES
        self.numbers = self.spelling.numbers(self.packed) if is_numeric else np.empty(0)
        if is_numeric:  # -999 is also -999.0
            codes = Spelling(decimal=spelling.decimal).numbers(Texts.of(words))
            self.is_missing = self.is_missing | np.isin(self.numbers, codes)
        else:
            labels = set(map(as_label, words))
            self.is_missing = self.is_missing | np.isin(self._labels(), list(labels))

    def read(self, clips: bool) -> Cells:
        field = self.field
        self._report(self.is_missing & field.required, "is missing, but the schema requires it")
        self._check_text()
        if field.kind == "category":
            return self._coded(self._categories())
        if field.kind is None:
            return self.as_written()
        values = self._values()
        if clips:
            low = -np.inf if field.minimum is None else field.minimum
            values = values.clip(low, field.maximum)
        if field.kind == "number":
            return values[self.codes]
        moments = np.datetime_as_string((values * 86_400_000).round().astype("datetime64[ms]"))
        if field.type == "datetime" and self.column.table.has_fourth_rules:
            moments = np.char.add(moments, offset_texts(parse_offsets(self.packed)))
        return self._coded(np.where(np.isnan(values), "", moments).tolist())

    def as_written(self) -> Cells:
        return self._coded(self.texts)

    def _coded(self, texts: list[str]) -> Coded:
        filled = np.where(self.is_missing, "", np.array(texts, object))
        merged, distinct = pd.factorize(filled[self.codes])
        return Coded(merged.astype(np.int32), Texts.of(distinct))

    def _labels(self) -> list[str]:
        if self.field.type in NUMBERS:
            return [
                "" if np.isnan(value) else number_label(value) for value in self.numbers.tolist()
            ]
        return list(map(as_label, self.texts))

    def _categories(self) -> list[str]:
        field, spelling = self.field, self.spelling
        known = {label: label for label in field.categories}
        if field.type == "boolean":
            known = dict.fromkeys(map(as_label, spelling.false or FALSE), "false")
            known |= dict.fromkeys(map(as_label, spelling.true or TRUE), "true")
        # What a typed file or a map has for a boolean is plain in any spelling.
        plain = {"false": "false", "true": "true"} if field.type == "boolean" else {}
        labels = _translated(self._labels(), plain | known, keep=False)
        if self.column.table.has_fourth_rules and isinstance(self.column.held, np.ndarray):
            alike = same_values(known)  # a typed number has lost the zero of "01"
            pairs = zip(labels, self._labels(), strict=True)
            labels = [label or known.get(alike(own), "") for label, own in pairs]
        is_unknown = np.array([not label for label in labels], bool) & ~self.is_missing
        problem = f"is none of {listing(known, 12)}"
        if not (field.allow_other and field.categories):
            self._report_unread(is_unknown, problem)
            return labels
        if is_unknown[self.codes].sum() > _MANY_OTHERS * (~self.is_missing[self.codes]).sum():
            self._report(is_unknown, f"{problem}, and counts as {quoted(OTHER)}", is_allowed=True)
        return [label or OTHER for label in labels]

    def _values(self) -> np.ndarray:
        field, spelling = self.field, self.spelling
        if field.kind == "date":
            values = spelling.dates(self.packed, field.name, self.column.table.options)
            values = values if field.type == "datetime" else np.floor(values)
            usual = f"such as 2024-01-31; a map's format: {quoted('%d/%m/%Y')} reads others"
            has_pattern = spelling.format not in (None, "any")
            form = f"in the format {quoted(spelling.format or '')}" if has_pattern else usual
            self._report_unread(np.isnan(values), f"is no date {form}")
        else:
            values, mark = self.numbers, spelling.decimal or "."
            has_marks = self.packed.match(r"[-+]?[\d.,' ]*\d[\d.,' ]*")
            how = f"with the decimal mark {quoted(mark)}; a map's decimalChar or groupChar says"
            self._report_unread(np.isnan(values) & has_marks, f"is no number {how} otherwise")
            self._report_unread(np.isnan(values) & ~has_marks, "is no number")
        values = np.where(self.is_missing, np.nan, values)
        if field.type in ("integer", "year"):
            self._report(values > np.floor(values), "is no whole number")
        for end, sign, is_open, side in zip(
            (field.minimum, field.maximum),
            (-1, 1),
            field.exclusive,
            ("is below the minimum", "is above the maximum"),
            strict=True,
        ):
            if end is not None:
                beyond = sign * (values - end)
                problem = f"{side.replace('is', 'is at or') if is_open else side} of"
                self._report(
                    beyond >= 0 if is_open else beyond > 0, f"{problem} {field.written(end)}"
                )
        return values

    def _check_text(self) -> None:
        field, is_filled = self.field, ~self.is_missing
        if field.pattern is not None:
            problem = f"does not fit the pattern {quoted(field.pattern)}"
            self._report(is_filled & ~self.packed.match(field.pattern), problem)
        for limit, sign, word in zip(field.lengths, (-1, 1), ("fewer", "more"), strict=True):
            if limit is not None:
                beyond = sign * (np.array(list(map(len, self.texts))) - limit)
                self._report(is_filled & (beyond > 0), f"has {word} than {limit} characters")
        if field.unique:
            repeats = pd.Series(self.codes).duplicated().to_numpy() & is_filled[self.codes]
            if len(rows := np.flatnonzero(repeats)):
                problem = "repeats an earlier row's, but should be unique"
                self.found.append(Mismatch(field.name, problem, self.column, rows))

    def _report_unread(self, is_unread: np.ndarray, problem: str) -> None:
        is_unread = is_unread & ~self.is_missing
        is_marker = np.zeros_like(is_unread)
        is_marker[is_unread] = [fold(text) in MISSING for text in self.packed.where(is_unread)]
        allowed, advice = self.field.allow_other, "if it means missing, add it to missingValues"
        self._report(is_unread & ~is_marker, problem, allowed)
        self._report(is_marker, f"{problem}; {advice}", allowed)

    def _report(self, is_bad: np.ndarray, problem: str, is_allowed: bool = False) -> None:
        if is_bad.any():
            rows = np.flatnonzero(is_bad[self.codes])
            self.found.append(Mismatch(self.field.name, problem, self.column, rows, is_allowed))


def _translated(texts: list[str], known: dict[str, str], keep: bool) -> list[str]:
    """Letter case counts only where it alone tells two of `known` apart. The rest may be kept."""
    loose: dict[str, set[str]] = {}
    for key, value in known.items():
        loose.setdefault(key.casefold(), set()).add(value)

    def each() -> Iterator[str]:
        for text in texts:
            label = as_label(text)
            alike = {known[label]} if label in known else loose.get(label.casefold(), set())
            yield min(alike) if len(alike) == 1 else text * keep

    return list(each())
