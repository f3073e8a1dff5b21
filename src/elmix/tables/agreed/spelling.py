"""How a field's values are written, and reading them so.

Each cell is read by itself. Nothing is guessed from a column, because one row could then change
how all others are read, and differential privacy has to bound what one row does.
"""

import math
import re
from dataclasses import dataclass, fields, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from elmix.config.tables import ReadOptions
from elmix.core.text import quoted
from elmix.tables.agreed.document import Entries
from elmix.tables.read.cells import Texts
from elmix.tables.read.dates import ORDERS, moments_from_numbers, parse_date, parse_dates
from elmix.tables.read.durations import SECONDS, parse_durations
from elmix.tables.read.names import tidy
from elmix.tables.read.numbers import TYPOGRAPHY, parse_number
from elmix.tables.read.odd_dates import in_likely_century

SPELLING_KEYS = (
    *("missingValues", "format", "decimalChar", "groupChar", "bareNumber"),
    *("trueValues", "falseValues"),
)
TRUE, FALSE = ("true", "True", "TRUE", "1"), ("false", "False", "FALSE", "0")
LARGEST = 1e100  # of the ends of a range
_EPOCH = datetime(1970, 1, 1)
_BARE = re.compile(r"[-+]?[\d.,' ]+(?:[eE][+-]?\d+)?")
_DRESSED = re.compile(r"(\(?)(-?)[^\d.,-]*(-?[\d.,](?:[\d.,' ]|[eE][+-]?\d)*)(\D*)")


@dataclass(frozen=True)
class Spelling:
    """In the order of `SPELLING_KEYS`. None is what was not stated."""

    missing: tuple[str, ...] | None = None  # an empty cell always is
    format: str | None = None  # of a date, "any" or a pattern of strptime; of a duration, its unit
    decimal: str | None = None
    group: str | None = None
    bare: bool | None = None  # whether a number is without a unit or a currency
    true: tuple[str, ...] | None = None
    false: tuple[str, ...] | None = None

    @classmethod
    def parse(cls, entries: Entries) -> Self:
        def words(key: str) -> tuple[str, ...] | None:
            texts = entries.texts(key)
            return None if texts is None else tuple(sorted(set(map(tidy, texts)) - {""}))

        decimal, group = entries.text("decimalChar"), entries.text("groupChar")
        if decimal not in (None, ".", ","):
            raise entries.error(f'decimalChar should be "." or ",", not {quoted(decimal or "")}')
        if group is not None and group == (decimal or "."):
            raise entries.error("groupChar and decimalChar should differ")
        true, false = words("trueValues"), words("falseValues")
        if both := set(true or ()) & set(false or ()):
            raise entries.error(f"{quoted(min(both))} is among both trueValues and falseValues")
        pattern = (entries.text("format") or "default").removeprefix("fmt:")
        stated = None if pattern == "default" else pattern
        return cls(
            words("missingValues"), stated, decimal, group, entries.flag("bareNumber"), true, false
        )

    def overridden_by(self, other: "Spelling") -> Self:
        return replace(self, **{key: v for key, v in vars(other).items() if v is not None})

    def descriptor(self) -> dict[str, Any]:
        values = (getattr(self, each.name) for each in fields(self))
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in zip(SPELLING_KEYS, values, strict=True)
            if value not in (None, ())
        }

    def numbers(self, texts: Texts) -> np.ndarray:
        """NaN for what is no number, or could be two."""
        mark, values = self.decimal or ".", np.full(len(texts), np.nan)
        is_plain = texts.match(rf"-?\d+([{mark}]\d+)?([eE][+-]?\d+)?")
        digits = pc.replace_substring(texts.where(is_plain).array, mark, ".")
        values[is_plain] = digits.cast(pa.float64()).to_numpy()
        values[~is_plain] = [self._number(text) for text in texts.where(~is_plain)]
        if self.format in SECONDS:
            lengths = parse_durations(texts)[0] / SECONDS[self.format]
            values = np.where(np.isnan(lengths), values, lengths)
        return np.where(np.abs(values) < LARGEST / 10, values, np.nan)

    def _number(self, text: str) -> float:
        text = text.translate(TYPOGRAPHY)
        if self.bare is False and (found := _DRESSED.fullmatch(text)):
            is_debit = found[1] and found[4].endswith(")")
            text = ("-" if is_debit else found[2]) + found[3].strip()
        if not _BARE.fullmatch(text):
            return math.nan
        point, comma = parse_number(text)
        own, other = (comma, point) if self.decimal == "," else (point, comma)
        if math.isnan(own):
            # A typed file's 1.5 has a point at any site. But an unforeseen 1,5 says that the
            # 1.234 beside it may be misread.
            return other if self.decimal == "," else math.nan
        is_grouped = (self.decimal or ".") not in text and other == other != own
        return math.nan if is_grouped and self.group is None else own

    def dates(self, texts: Texts, name: str, options: ReadOptions) -> np.ndarray:
        """Days since 1970. The settings may have an order for 01/02/2024, if no format has."""
        version, order = max(options.rules_version, 2), options.date_order
        readings, pattern = parse_dates(texts, version), self.format or ""
        if "%d" in pattern and "%m" in pattern and not pattern.startswith("%Y"):
            order = "dmy" if pattern.index("%d") < pattern.index("%m") else "mdy"
            order = "ymd" if pattern.startswith("%y") else order
        if order:
            days = readings[:, ORDERS.index(order)]
        else:
            low, high = np.fmin(*readings.T[:2]), np.fmax(*readings.T[:2])
            days = np.where(low == high, low, np.nan)
        if pattern == "any":
            days = np.where(np.isnan(days), moments_from_numbers(Spelling().numbers(texts)), days)
        elif pattern:
            exact = np.array([_strptime(text, pattern) for text in texts], float)
            days = np.where(np.isnan(exact), days, exact)
        return in_likely_century(days[:, None], texts, name)[:, 0] if version > 3 else days


def parse_moment(text: str, pattern: str | None) -> float:
    """A date of the schema itself, in ISO's spelling or else in the field's."""
    if re.match(r"\d{4}-\d\d(?:-\d\d|$)", text):
        return parse_date(text)[0]
    return _strptime(text, pattern or "")


def _strptime(text: str, pattern: str) -> float:
    try:
        moment = datetime.strptime(text, pattern).replace(tzinfo=None)  # the local clock counts
    except (ValueError, re.error):
        return math.nan
    return (moment - _EPOCH).total_seconds() / 86_400
