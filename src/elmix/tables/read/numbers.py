"""Numbers as people write them. "1,234" has two readings, so both are kept."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from elmix.tables.read.shapes import shapes_of, with_shape

_SAMPLE = 50
_PLAIN = "0123456789.,+-eE"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TYPOGRAPHY = {**_FULL_WIDTH, **str.maketrans("−–\u00a0\u202f\u2009’", "--   '")}
_WITH_UNIT = re.compile(r"[-−+]?\d[\d.,]*(\s?(?:[^\W\d]|[°℃/²³]){1,8})")
STATUS = re.compile(r"(?i:\(?(?:provisional|preliminary|estimated|revised)\)?)")
# A bare letter needs a space or decimals before it, since 12E and 720p are labels. 10³ is a power.
_FOOTNOTE = re.compile(
    rf"(?: ?(?:[*#†‡§]{{1,3}}|\[\w{{1,2}}\]|\([a-z]\)|(?<!\b10)[¹²³⁴-⁹ᵃᵇᶜᵈᵉᵖʳ]|{STATUS.pattern})"
    r"|(?: |(?<=[.,]\d)|(?<=[.,]\d\d))[eEpPr])$"
)
_DRESSED = re.compile(
    r"'?(?P<open>\()?(?P<sign>[+-])? ?(?:[$€£¥₹] ?)?(?P<inner>-)?"
    r"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?(?:[eE][+-]?\d+)?)"
    r" ?(?P<unit>[%$€£¥₹])?(?P<after>-)?(?(open)\))"
    rf"(?:{_FOOTNOTE.pattern})?"
)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"(?:(?:\d+|{grouped})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?")


_WITH_POINT, _WITH_COMMA = _grammar(r"\.", ","), _grammar(",", r"\.")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ",' "), str.maketrans(",", ".", ".' ")


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # NaN where a cell is no number; doubtful cells are read with a point
    points: int = 0  # cells that can only have a decimal point
    commas: int = 0
    doubtful: np.ndarray | None = None  # the rows that read differently with a decimal comma
    with_comma: np.ndarray | None = None  # and their values then
    unit: str = ""  # which was written after the numbers
    first_footnote: int | None = None  # the row of a number such as 11.6*

    @property
    def mark(self) -> str | None:
        """The decimal mark that the column itself shows. One slip among many cells shows none."""
        doubts = 0 if self.doubtful is None else len(self.doubtful)
        if bool(self.points) == bool(self.commas) or 20 * (self.points + self.commas) < doubts:
            return None
        return "." if self.points else ","

    def read_with(self, mark: str) -> np.ndarray:
        if mark == "." or self.doubtful is None:
            return self.values
        values = self.values.copy()
        values[self.doubtful] = self.with_comma
        return values


def parse_numbers(
    cells: np.ndarray, codes: np.ndarray | None = None, footnotes: bool = True
) -> Numbers:
    """With `codes`, the cells are the different texts, and each row has an index into them."""
    rows = len(cells if codes is None else codes)
    sampled = sampled_rows(rows) if codes is None else codes[sampled_rows(rows)]
    unit = _common_unit(cells[sampled].tolist())
    if unit:
        cells = np.array([text.removesuffix(unit) for text in cells.tolist()], cells.dtype)
    plain = _parse_plain(cells, cells[sampled]) if rows >= _SAMPLE else None
    if plain is not None and codes is not None:
        plain = replace(plain, values=plain.values[codes])
    return replace(plain or parse_each(cells, codes, footnotes), unit=unit.strip())


def sampled_rows(rows: int) -> np.ndarray:
    """Those by which a long column is judged."""
    return np.arange(0, rows, rows // _SAMPLE + 1)


def _common_unit(sample: list[str]) -> str:
    """The " kg" of a column such as "70 kg", "82.5 kg". Codes such as "1A", "2B" have none."""
    units = [found[1] for text in sample if (found := _WITH_UNIT.fullmatch(text))]
    is_common = (
        2 * len(units) > sum(any(map(str.isdigit, text)) for text in sample)
        and len(set(units)) == 1
    )
    return units[0] if is_common else ""


def may_be_number(shape: str) -> bool:
    return bool(_parts(shape) or _WITH_UNIT.fullmatch(shape))


def _parts(text: str) -> re.Match[str] | None:
    return _DRESSED.fullmatch(text if text.isascii() else text.translate(_TYPOGRAPHY))


def _parse_texts(texts: list[str]) -> np.ndarray:
    """`parse_number` of each."""
    readings = np.full((len(texts), 2), np.nan)
    likely = with_shape(shapes_of(texts), _parts)
    readings[likely] = np.reshape([parse_number(texts[i]) for i in likely.tolist()], (-1, 2))
    return readings


def parse_number(text: str) -> tuple[float, float]:
    """The value with a decimal point, and with a decimal comma. NaN where it cannot be one."""
    found = _parts(text)
    if found is None:
        return math.nan, math.nan
    digits = found["digits"]
    point = float(digits.translate(_FROM_POINT)) if _WITH_POINT.fullmatch(digits) else math.nan
    comma = float(digits.translate(_FROM_COMMA)) if _WITH_COMMA.fullmatch(digits) else math.nan
    negative = found["sign"] == "-" or found["open"] or found["inner"] or found["after"]
    divisor = (-1 if negative else 1) * (100 if found["unit"] == "%" else 1)
    return point / divisor, comma / divisor


def _parse_plain(cells: np.ndarray, sampled: np.ndarray) -> Numbers | None:
    """The quick way, for a long column whose numbers have one clear mark and no grouping."""
    sample = parse_each(sampled)
    if np.isnan(sample.values).all():
        return None
    plain = (np.strings.lstrip(cells, _PLAIN) == "") & (cells != "") & (cells != "-")
    others = [] if plain.all() else list(set(cells[~plain].tolist()))
    if not np.isnan(_parse_texts(others)).all():
        return None
    digits = cells[plain] if others else cells
    if sample.mark != "." and (np.strings.find(digits, ".") >= 0).any():
        return None
    if sample.mark == ",":
        digits = np.strings.replace(digits, ",", ".")
    values = np.full(len(cells), np.nan)
    try:
        with np.errstate(over="ignore"):
            values[plain] = digits.astype(np.float64)
    except ValueError:
        return None
    return Numbers(values, sample.points, sample.commas)


def parse_each(
    cells: np.ndarray, codes: np.ndarray | None = None, footnotes: bool = True
) -> Numbers:
    texts = cells.astype(object)
    if codes is None:
        codes, texts = pd.factorize(texts)
    readings = _parse_texts(texts.tolist())
    is_number = ~np.isnan(readings).all(1)
    if not is_number.any():
        return Numbers(np.full(len(codes), np.nan))
    marked = np.zeros(len(texts), bool)
    marked[is_number] = [
        not text[-1].isdecimal() and bool(_FOOTNOTE.search(text)) for text in texts[is_number]
    ]
    if not footnotes:
        readings[marked], marked[:] = np.nan, False
    point, comma = readings[:, 0][codes], readings[:, 1][codes]
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    doubtful = np.flatnonzero(~no_point & ~no_comma & (point != comma))
    return Numbers(
        np.where(no_point, comma, point),
        points=int((no_comma & ~no_point).sum()),
        commas=int((no_point & ~no_comma).sum()),
        doubtful=doubtful if len(doubtful) else None,
        with_comma=comma[doubtful],
        first_footnote=int(marked[codes].argmax()) if marked.any() else None,
    )
