"""The decimal mark and the order of day and month, where a column's own cells leave them open."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from elmix.tables.read.numbers import Numbers


@dataclass(frozen=True)
class Locale:
    """What other tables have shown, to settle what this one leaves open."""

    decimal: str | None = None
    date_order: str | None = None
    # By folded name, which a single row to predict could not show.
    units: dict[str, str] = field(default_factory=dict)  # in which a column of durations counts
    zones: dict[str, str] = field(default_factory=dict)  # on whose clock a column's times are read


class Choice(NamedTuple):
    value: str | None  # none if the user has to choose
    doubt: str = ""  # what to tell the user of a cell that has two readings


def choose_decimal(numbers: Numbers, shown: set[str], usual: str | None, locale: Locale) -> Choice:
    """`shown` are the marks of the table's columns, and `usual` is that of its kind of file."""
    shown = shown | {mark for mark, n in ((".", numbers.points), (",", numbers.commas)) if n}
    if len(shown) == 1:
        return Choice(shown.pop())
    mark = usual or locale.decimal
    if shown or mark is None:
        settings = "data.decimal=point or data.decimal=comma"
        return Choice(None, f"may have a decimal mark or a thousands separator; set {settings}")
    if usual and not numbers.has_doubtful_comma:
        return Choice(mark)
    name = "point" if mark == "." else "comma"
    return Choice(mark, f"was read with a decimal {name}; data.decimal settles it")


def choose_date_order(
    readings: np.ndarray, shown: set[str], given: str | None, locale: Locale
) -> Choice:
    """`readings` are the days in each of `dates.ORDERS`, and `shown` is what some can only be."""
    if given == "ymd":
        return Choice("dmy" if np.isnan(readings[:, 2]).all() else "ymd")
    if len(shown) == 1:
        return Choice(min(shown))
    if given or not has_two_readings(readings).any():
        return Choice(given or "dmy")
    if order := locale.date_order:
        how = f"was read as {order}, like other dates of this data; data.date_order settles it"
        return Choice(order, how)
    settings = "data.date_order=dmy or data.date_order=mdy"
    return Choice(None, f"may have the day or the month first; set {settings}")


def has_two_readings(readings: np.ndarray) -> np.ndarray:
    return np.abs(readings[:, 0] - readings[:, 1]) > 0
