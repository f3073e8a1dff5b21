"""Times with an offset from UTC, and the time zones on whose clocks they can be read."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from elmix.tables.read.cells import Texts

# A cell has only an offset, so the first of these that gives all offsets stands for the true zone.
_CITIES = {
    "America": "New_York Chicago Denver Los_Angeles Anchorage Halifax St_Johns Santiago Sao_Paulo"
    " Mexico_City",
    "Europe": "London Berlin Helsinki Moscow",
    "Australia": "Sydney Adelaide",
    "Pacific": "Auckland",
    "Asia": "Jerusalem Tehran",
    "Africa": "Cairo",
}


def _written(minutes: int) -> str:
    return "{}{:02}:{:02}".format("+-"[minutes < 0], *divmod(abs(minutes), 60))


ZONES = (
    "+00:00",
    *(f"{area}/{city}" for area, cities in _CITIES.items() for city in cities.split()),
    *(_written(15 * n) for n in range(-48, 57) if n),
)
# In hours. CST, BST and IST have several meanings.
_NAMED = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_NAMED |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_OFFSET = r"([+-])(\d\d):?(\d\d)?"
_ENDING = (
    r"(?i)(?::|t\d\d)\d\d(?:\d\d)?(?:[.,]\d+)? ?(?:[ap]\.?m\.? ?)?"
    rf"(?P<zone>(?:[a-z]{{1,4}} ?)?[+-]\d\d(?::?\d\d)?|{'|'.join(_NAMED)})$"
)


def parse_offsets(texts: Texts) -> np.ndarray:
    """How far each time is ahead of UTC, in days. NaN where it does not say."""
    if not texts.shapes.texts.match(_ENDING.replace("(?i)", "(?i).*")).any():
        return np.full(len(texts), np.nan)
    found = pc.struct_field(pc.extract_regex(texts.array, _ENDING), "zone")
    codes, endings = Texts(pa.chunked_array(pc.fill_null(found, ""))).coded
    return np.array([_minutes(ending.lower()) / 1440 for ending in endings])[codes]


def offset_texts(offsets: np.ndarray) -> np.ndarray:
    """As "+01:00", and "" for none."""
    codes, distinct = pd.factorize(offsets)
    return np.array([*(_written(round(1440 * each)) for each in distinct), ""])[codes]


def _minutes(ending: str) -> float:
    if found := re.search(_OFFSET, ending):
        return int(found[1] + "1") * (60 * int(found[2]) + int(found[3] or 0))
    return 60 * _NAMED.get(ending, np.nan)


def shifts(days: np.ndarray, offsets: np.ndarray, zone: str) -> np.ndarray:
    """What brings times, as they were written, to the zone's clock. Others have 0."""
    is_aware = (np.abs(days) < 100_000) & ~np.isnan(offsets)  # pandas knows no later rules
    seconds = ((days - offsets)[is_aware] * 86_400).round().astype("datetime64[s]")
    there = pd.DatetimeIndex(seconds, tz="UTC").tz_convert(_zone(zone)).tz_localize(None)
    ahead, found = (there.to_numpy() - seconds) / np.timedelta64(1, "m"), np.zeros(len(days))
    found[is_aware] = (ahead - 1440 * offsets[is_aware]).round() / 1440
    return found


def _zone(name: str) -> tzinfo:
    return ZoneInfo(name) if "/" in name else timezone(timedelta(minutes=_minutes(name)))
