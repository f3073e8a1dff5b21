"""Dates and times in their usual spellings, as days since 1970. "01/02/2024" has two readings."""

import math
import re
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from elmix.tables.read.cells import Texts
from elmix.tables.read.names import words_of

ORDERS = ("dmy", "mdy", "ymd")
_NONE = (math.nan,) * 3
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25_569
_MONTH_NAMES = (
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mars marzo mrz",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre sept",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_MONTHS = {
    spelling: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for spelling in (name, name[:3], name[:4])
    if spelling != "jui"
}
_CLOCK = re.compile(
    r"(?:^|t|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt|[a-z]{1,3}t)? ?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_IN_DIGITS = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_FIRST = re.compile(r"([12]\d{3})(?:[-/](\d\d)|[年년] ?(\d\d?)[月월] ?(\d\d?)[日일])")
_MONTH_YEAR = re.compile(r"(\d\d?)/([12]\d{3})")
_ISO_SHAPE = re.compile(r"1111-11-11(?:[T ]11:11(?::(11(?:\.1+)?))?(?:Z|[+-]11:11)?)?")
_PACKED_WITH_CLOCK = re.compile(
    r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)[Tt _:-]"
    r"(\d\d?(?=:)|\d\d):?(\d\d)(?::?(\d\d))?(?:\.\d+)?[Zz]?"
)
# A quarter, a half, a month or a week of a year, with the year first or last.
_PERIOD = re.compile(
    r"((?:1[6-9]|2[01]|11)\d\d)[-/ :_]?([qhsmw]) ?(\d\d?)(?:-([1-7]))?"
    r"|([qhw])(\d\d?)[-/ ]((?:1[6-9]|2[01]|11)\d\d)"
)
_MONTHS_IN = {"q": 3, "h": 6, "s": 6, "m": 1}
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")  # as pandas writes a week
_OF_SAS = re.compile(r"(\d\d?[a-z]{3}(?:\d\d){1,2}):(\d\d?:\d\d.*)")
_DOTTED = re.compile(r"[0-9]+(?:\.[0-9]+){1,3}")
_OF_DATES = re.compile(
    r"date\b|\bdate|datum|fecha|\b(?:day|tag|time|dob|born|birth|dt|month|monat)\b"
)
_OF_VERSIONS = re.compile(
    r"version|firmware|software|^(?:kernel|driver|v)$|\b(?:ver|fw|sw|os|app|build|rev|revision|sdk)\b"
)


def parse_date(text: str) -> tuple[float, ...]:
    """The value in each of ORDERS, or NaN. A time zone is ignored: the local clock counts."""
    text = " ".join(text.lower().split())
    clock = _CLOCK.search(text) if ":" in text else None
    if clock is None:
        return _parse_day(text)
    hour, minute = int(clock[1]), int(clock[2])
    if hour > 24 or minute > 59:
        return _NONE
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    time = (3600 * hour + 60 * minute + float((clock[3] or "0").replace(",", "."))) / 86_400
    days = _parse_day(text[: clock.start()]) if clock.start() else (0.0,) * 3
    return tuple(day + time for day in days)


def parse_dates(texts: Texts, rules_version: int) -> np.ndarray:
    """`parse_date` of each text, without a call for each where its shape tells enough."""
    days = np.full((len(texts), len(ORDERS)), np.nan)
    codes, shapes = texts.shapes
    for code, shape in enumerate(shapes):
        if found := _ISO_SHAPE.fullmatch(shape):
            days[codes == code] = _parse_iso(texts.where(codes == code), found)[:, None]
    is_left = texts.with_shape(_may_be_date) & np.isnan(days[:, 0])
    for index, text in zip(np.flatnonzero(is_left), texts.where(is_left), strict=True):
        text = _as_first_day(text) if rules_version > 3 else text
        days[index] = parse_date(unpacked(text) if rules_version > 1 else text)
    return days


def _may_be_date(shape: str) -> bool:
    if not any(map(str.isdigit, shape)):
        return False
    is_packed = _PACKED_WITH_CLOCK.fullmatch(f"2{shape[1:]}")
    is_period, plain = _PERIOD.fullmatch(shape.lower()), _as_first_day(shape)
    return bool(is_packed or is_period) or not all(map(math.isnan, parse_date(plain)))


def _parse_iso(texts: Texts, shape: re.Match[str]) -> np.ndarray:
    """All are NaN if any is no real moment."""

    def part(start: int, end: int, kind: pa.DataType) -> np.ndarray:
        letters = pc.binary_slice(texts.array.cast(pa.large_binary()), start, end)
        return letters.cast(pa.large_string()).cast(kind).to_numpy()

    try:
        days, minutes = np.divmod(part(0, 16, pa.timestamp("s")).astype(np.int64) // 60, 1440)
    except pa.ArrowInvalid:
        return np.full(len(texts), np.nan)
    seconds = part(*shape.span(1), pa.float64()) if shape[1] else 0.0
    return np.where(days > -_EPOCH, days + (60 * minutes + seconds) / 86_400, np.nan)


def unpacked(text: str) -> str:
    """20240131T2359 and its kind in a spelling that `parse_date` reads. Other texts stay."""
    found = _PACKED_WITH_CLOCK.fullmatch(text)
    return "{}-{}-{} {}:{}:{}".format(*found.groups("00")) if found else text


def _as_first_day(text: str) -> str:
    """A period such as 2024-Q4, or SAS's 31JAN2024:23:59, in a spelling that `parse_date` reads."""
    lower = text.lower()
    if found := _SPAN.fullmatch(lower) or _OF_SAS.fullmatch(lower):
        return " ".join(found.groups())
    if not (found := _PERIOD.fullmatch(lower)):
        return text
    year, kind, number = int(found[1] or found[7]), found[2] or found[5], int(found[3] or found[6])
    if kind != "w":
        return text if found[4] else f"{year}-{(number - 1) * _MONTHS_IN[kind] + 1:02}-01"
    # Other calendars than ISO's also have a week 53 in years where it has none.
    first = date.fromisocalendar(year, 1, int(found[4] or 1))
    return str(first + timedelta(weeks=number - 1)) if 0 < number <= 53 else text


def dates_from_numbers(values: np.ndarray) -> np.ndarray:
    """Reads 20240131, and a spreadsheet's count of days. NaN for other numbers."""
    days = np.where((values > 10_000) & (values < 80_000), values - _SPREADSHEET_EPOCH, np.nan)
    packed = (values > 1800_00_00) & (values < 2200_00_00)
    distinct, codes = np.unique(values[packed].astype(int), return_inverse=True)
    days[packed] = np.array([_day(n // 10_000, n // 100 % 100, n % 100) for n in distinct])[codes]
    return days


def moments_from_numbers(values: np.ndarray) -> np.ndarray:
    """As `dates_from_numbers`, and also 2024013123, with or without minutes and seconds."""
    days = dates_from_numbers(values)
    for digits in (2, 4, 6):
        rows = np.flatnonzero(
            (values > 1800_00_00 * 10**digits) & (values < 2200_00_00 * 10**digits)
        )
        day, clock = np.divmod(values[rows] * 10 ** (6 - digits), 1_00_00_00)
        hour, minute, second = clock // 1_00_00, clock // 100 % 100, clock % 100
        time = (3600 * hour + 60 * minute + second) / 86_400
        is_valid = (time <= 1) & (minute < 60) & (second < 60)
        days[rows] = np.where(is_valid, dates_from_numbers(day) + time, np.nan)
    return days


def is_month_and_number(text: str) -> bool:
    """As a spreadsheet's Mar-24 is, in which the number may be a year or a day."""
    found = re.fullmatch(r"([^\W\d]+)\W{1,2}\d\d?|\d\d?\W{1,2}([^\W\d]+)", text.lower())
    return found is not None and (found[1] or found[2]) in _MONTHS


def names_dates(name: str) -> bool:
    return bool(_OF_DATES.search(" ".join(words_of(name))))


def are_versions(name: str, texts: Texts) -> bool:
    """Whether a column's different texts are versions, though some read as dates: 1.2.10."""
    parts = [text.split(".") for text in texts.where(texts.with_shape(_DOTTED.fullmatch))]
    if not parts or names_dates(name):
        return False
    numbered = [text for text in texts if any(map(str.isdigit, text))]
    if _OF_VERSIONS.search(" ".join(words_of(name))):  # a build may also be known by its date
        is_padded = len(parts) >= 12 and all([*map(len, each)] == [2] * 3 for each in parts)
        return not (is_padded or all(4 in (len(each[0]), len(each[-1])) for each in parts))
    if len(parts) < len(numbered):
        return False
    if any(len(part) == 4 or part[0] == "0" != part for each in parts for part in each):
        return False  # a full year, or the padding of 01.02.10
    dates = np.isfinite([_parse_day(".".join(each))[:2] for each in parts]).sum(0).max()
    if 10 * dates < 9 * len(parts):  # as with 1.0.12 and 1.2.3
        return True
    firsts, seconds = ({int(each[place]) for each in parts} for place in (0, 1))
    if max(firsts | seconds) < 10 and len(firsts) > 1 and len(seconds) > 1:
        return True
    # Days soon pass 12, and the first of each month soon makes a dozen dates.
    return len(parts) < 12 and all(int(each[0]) <= 12 for each in parts)


def date_text(days: float) -> str:
    moment = np.datetime64(round(days * 86_400), "s")
    return str(moment).removesuffix("T00:00:00").replace("T", " ")


@lru_cache(maxsize=1 << 14)
def _parse_day(text: str) -> tuple[float, ...]:
    text = _WEEKDAY.sub("", text)
    if found := _IN_DIGITS.fullmatch(text):
        first, mark, middle, last = found.groups()
        a, b, c = int(first), int(middle), int(last)
        if len(first) == 4:
            return (_day(a, b, c),) * 3
        if len(first) > 2 or len(last) not in (2, 4):
            return _NONE
        day_first, month_first = _day(_year(last), b, a), _day(_year(last), a, b)
        if mark == "." and not math.isnan(day_first):
            month_first = day_first  # no country writes the month first with dots
        return day_first, month_first, _day(_year(first), b, c) if len(last) == 2 else math.nan
    if found := _YEAR_FIRST.fullmatch(text):
        return (_day(int(found[1]), int(found[2] or found[3]), int(found[4] or 1)),) * 3
    if found := _MONTH_YEAR.fullmatch(text):
        return (_day(int(found[2]), int(found[1]), 1),) * 3
    return (_with_month_name(text),) * 3


def _with_month_name(text: str) -> float:
    if len(text) > 40:
        return math.nan
    words = set(re.findall(r"[^\W\d]+", text)) - {"st", "nd", "rd", "th", "of", "de"}
    digits = re.findall(r"\d+", text)
    month = _MONTHS.get(words.pop()) if len(words) == 1 else None
    if month is None or not 1 <= len(digits) <= 2:
        return math.nan
    if len(digits[0]) == 4:
        return _day(int(digits[0]), month, int(digits[1]) if len(digits) == 2 else 1)
    if len(digits) == 2 and len(digits[1]) in (2, 4):
        return _day(_year(digits[1]), month, int(digits[0]))
    return math.nan


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < 69 else 1900)


def _day(year: int, month: int, day: int) -> float:
    try:
        return float(date(year, month, day).toordinal() - _EPOCH)
    except (ValueError, OverflowError):
        return math.nan
