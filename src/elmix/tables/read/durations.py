"""Lengths of time, such as "3 days 04:00:00", "1h 30m", "PT90M" and "25:41"."""

import math
import re
from typing import NamedTuple

import numpy as np

from elmix.tables.read.cells import Texts

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
# What a text is written in. A clock may also be a time of day, and a lone "m" metres.
FORMS = (*SECONDS, "clock", "unsure")
CLOCK, UNSURE = FORMS.index("clock"), FORMS.index("unsure")
_WORDS = "s|secs?|seconds?", "m|mins?|minutes?", "h|hrs?|hours?", "d|days?", "w|wks?|weeks?"
_AMOUNT = r"\d{1,9}(?:\.\d+)?"
_PARTS = "".join(rf"(?:({_AMOUNT}) ?(?:{words})(?![a-z]),? ?)?" for words in reversed(_WORDS))
_CLOCK = r"(?:(\+?)(\d{1,5}):([0-5]\d)(?::([0-5]\d))?(\.\d+)?)?"
_WRITTEN = re.compile(rf"(-?){_PARTS}{_CLOCK}")
_ISO = re.compile(rf"(-?)p((?:{_AMOUNT}[wd])*)(?:t((?:{_AMOUNT}[hms])+))?")


class Duration(NamedTuple):
    seconds: float
    form: int  # an index into FORMS


_NONE = Duration(math.nan, UNSURE)


def parse_duration(text: str) -> Duration:
    """Two fields are minutes and seconds. As hours and minutes they would be in proportion."""
    text = text.lower()
    if iso := _ISO.fullmatch(text):
        text = "".join(iso.groups("")).replace("m", "min")
    if not (found := _WRITTEN.fullmatch(text)) or not text.strip("-"):
        return _NONE
    minus, *amounts, plus, first, second, third, fraction = found.groups()
    parts = [(unit, float(n)) for unit, n in zip(reversed(SECONDS), amounts, strict=True) if n]
    whole, clock = sum(SECONDS[unit] * amount for unit, amount in parts), 0.0
    if first:
        clock = 60 * int(first) + int(second)
        clock = (60 * clock + int(third or 0) if third or parts else clock) + float(fraction or 0)
    if parts:
        form = UNSURE if len(parts) == 1 and text.endswith("m") else FORMS.index(parts[0][0])
    else:
        is_time = not minus and (int(first), int(second)) <= (24, 0) and (third or not fraction)
        form = CLOCK if is_time else FORMS.index("minutes")
    if not minus:
        return Duration(whole + clock, form)
    # Python writes an hour less than none as "-1 day, 23:00:00", and pandas with a plus.
    return Duration(clock - whole if parts and (plus or "," in text) else -whole - clock, form)


def parse_durations(texts: Texts) -> tuple[np.ndarray, np.ndarray]:
    """The seconds, or NaN, and the form of each text."""
    found = np.full((len(texts), 2), _NONE, float)
    is_likely = texts.with_shape(lambda shape: not math.isnan(parse_duration(shape).seconds))
    if is_likely.any():
        found[is_likely] = list(map(parse_duration, texts.where(is_likely)))
    return found[:, 0], found[:, 1].astype(np.int8)
