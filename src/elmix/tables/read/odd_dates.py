"""Dates that are not what they say: those that stand for no date, and years of two digits."""

import re
from datetime import date

import numpy as np

from elmix.tables.read.cells import Texts
from elmix.tables.read.names import words_of

_YEAR, _CENTURY = 365.2425, 36_525  # days; the century is one that has 29 February 2000
_BIRTH = re.compile(r"\b(dob|born|bday)\b|birth|geburt|geboorte|naissance|nacimiento|nascita|brthd")
_AHEAD = re.compile(r"matur|expir|retire|\b(due|end|ends|until|valid)\b")


def _day(text: str) -> float:
    return float(np.datetime64(text, "D").astype(np.int64))


def are_placeholders(days: np.ndarray) -> np.ndarray:
    """As 9999-12-31, 4712-12-31 and 0001-01-01 are, by themselves."""
    is_far = (days >= _day("2900")) | (days < _day("1001"))
    is_far[is_far] = (days[is_far] >= _day("9999")) | _at_new_year(days[is_far])
    return is_far


def suspect_placeholder(days: np.ndarray) -> int | None:
    """A row with a date such as 1900-01-01, which repeats many years from all the others."""
    known = days[~np.isnan(days)]
    for end in (known.min(), known.max()) if len(known) else ():
        if len(rest := known[known != end]) < 10 or len(known) - len(rest) < 2:
            continue
        gap, share = np.abs(rest - end).min(), 0.2 if _at_new_year(np.array([end]))[0] else 1
        if gap > max(10 * _YEAR, share * np.ptp(rest)) and len(np.unique(rest)) >= 10:
            return int((days == end).argmax())
    return None


def _at_new_year(days: np.ndarray) -> np.ndarray:
    """From 30 December, which is a spreadsheet's day 0, to 1 January."""
    later = (days + 2).astype(np.int64).astype("datetime64[D]")
    return (later - later.astype("datetime64[Y]")).astype(np.int64) <= 2


def in_likely_century(readings: np.ndarray, texts: Texts, name: str) -> np.ndarray:
    """From `parse_dates`, for which 68 is 2068. Nobody is born after today."""
    words = " ".join(words_of(name))
    if _BIRTH.search(words):
        first = _day(str(date.today())) + 1
    else:
        first = np.inf if _AHEAD.search(words) else _day("2050")
    if not (is_late := readings >= first).any():
        return readings
    return readings - _CENTURY * (is_late & has_short_year(texts)[:, None])


def are_doubtful(days: np.ndarray, name: str) -> np.ndarray:
    """Of dates whose years had two digits, those that could as well be of the other century."""
    is_birth = bool(_BIRTH.search(" ".join(words_of(name))))
    return ((days >= _day("2040")) | (days < _day("1960"))) & (not is_birth)


def has_short_year(texts: Texts) -> np.ndarray:
    return texts.with_shape(_has_short_year)


def _has_short_year(shape: str) -> bool:
    day = shape.partition(":")[0]  # an offset may be written +0100
    return "1111" not in day and day.count("1") > 2
