"""Numbers as people write them. "1,234" has two readings, so both are kept."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from elmix.tables.read.cells import Coded, Texts

_SAMPLE = 50
_PLAIN = "0123456789.,+-eE"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
TYPOGRAPHY = {**_FULL_WIDTH, **str.maketrans("−–\u00a0\u202f\u2009’", "--   '")}
_WITH_UNIT = re.compile(r"[-−+]?\d[\d.,]*(\s?(?:[^\W\d]|[°℃/²³]){1,8})")
STATUS = re.compile(r"(?i:\(?(?:provisional|preliminary|estimated|revised)\)?)")
# A bare letter needs a space or decimals before it, since 12E and 720p are labels. 10³ is a power.
_FOOTNOTE = re.compile(
    rf"(?: ?(?:[*#†‡§]{{1,3}}|\[\w{{1,2}}\]|\([a-z]\)|(?<!\b10)[¹²³⁴-⁹ᵃᵇᶜᵈᵉᵖʳ]|{STATUS.pattern})"
    r"|(?: |(?<=[.,]\d)|(?<=[.,]\d\d))[eEpPr])$"
)
# Eurostat's flags, which come in the order of the alphabet, unlike the letters of "3 feb".
_FLAGGED = r"^([-+]?[\d., ]*\d) (?:[bd]d?e?p?u?|[ef]?p?u|ep|f|s)$"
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
    has_doubtful_comma: bool = False  # whether any of them is written with a comma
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


def parse_numbers(cells: Texts | Coded, rules_version: int) -> Numbers:
    codes, texts = cells if isinstance(cells, Coded) else (None, cells)
    rows = len(texts if codes is None else codes)
    sampled = range(0, rows, rows // _SAMPLE + 1)  # by which a long column is judged
    sample = [texts[row if codes is None else codes[row]] for row in sampled]
    unit = _common_unit(sample)
    if unit := "" if rules_version > 3 and "_" in unit else unit:  # 0_no is a label
        texts = Texts(pc.replace_substring_regex(texts.array, f"{unit}$", "", max_replacements=1))
        sample = [text.removesuffix(unit) for text in sample]
    if rules_version > 3 and pc.any(pc.match_substring(texts.array, " ")).as_py():
        texts = Texts(pc.replace_substring_regex(texts.array, _FLAGGED, r"\1*"))
    if rows < _SAMPLE or (numbers := _parse_plain(texts, sample)) is None:
        coded = texts.coded if codes is None else Coded(codes, texts)
        numbers = _parse_each(coded, footnotes=rules_version > 1)
    elif codes is not None:
        numbers = replace(numbers, values=numbers.values[codes])
    return replace(numbers, unit=unit.strip())


def _common_unit(sample: list[str]) -> str:
    """The " kg" of a column such as "70 kg", "82.5 kg". Codes such as "1A", "2B" have none."""
    units = [found[1] for text in sample if (found := _WITH_UNIT.fullmatch(text))]
    is_common = (
        2 * len(units) > sum(any(map(str.isdigit, text)) for text in sample)
        and len(set(units)) == 1
    )
    return units[0] if is_common else ""


def _parts(text: str) -> re.Match[str] | None:
    return _DRESSED.fullmatch(text if text.isascii() else text.translate(TYPOGRAPHY))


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


def _parse_plain(cells: Texts, sampled: list[str]) -> Numbers | None:
    """The quick way, for a long column whose numbers have one clear mark and no grouping."""
    sample = _with_marks(*np.transpose([parse_number(text) for text in sampled]))
    if np.isnan(sample.values).all():
        return None
    is_plain = Texts(pc.ascii_ltrim(cells.array, _PLAIN)).sizes() == 0
    is_plain &= (cells.sizes() > 0) & ~cells.equal("-")
    if not np.isnan(_parse_each(cells.where(~is_plain).coded).values).all():
        return None
    digits = cells.where(is_plain).array
    if sample.mark != "." and pc.any(pc.match_substring(digits, ".")).as_py():
        return None
    values = np.full(len(cells), np.nan)
    try:
        values[is_plain] = _floats(digits, sample.mark or ".")
    except pa.ArrowInvalid:
        return None
    return Numbers(values, sample.points, sample.commas)


def _floats(digits: pa.ChunkedArray, mark: str) -> np.ndarray:
    with_points = digits if mark == "." else pc.replace_substring(digits, mark, ".")
    return with_points.cast(pa.float64()).to_numpy()


def _parse_each(cells: Coded, footnotes: bool = True) -> Numbers:
    """Arrow reads bare numbers such as 1.234, and `parse_number` all that are dressed."""
    codes, texts = cells
    readings = np.full((len(texts), 2), np.nan)
    is_likely = texts.with_shape(_parts)
    if not is_likely.any():
        return Numbers(np.full(len(codes), np.nan))
    for side, grammar, mark, group in ((0, _WITH_POINT, ".", ","), (1, _WITH_COMMA, ",", ".")):
        is_bare = texts.match(f"-?{grammar.pattern}") & ~texts.match(".*[' ].*")
        digits = pc.replace_substring(texts.where(is_bare).array, group, "")
        readings[is_bare, side] = _floats(digits, mark)
    is_dressed, marked = is_likely & np.isnan(readings).all(1), np.zeros(len(texts), bool)
    for index, text in zip(np.flatnonzero(is_dressed), texts.where(is_dressed), strict=True):
        readings[index] = parse_number(text)
        marked[index] = not text[-1].isdecimal() and bool(_FOOTNOTE.search(text))
    marked &= ~np.isnan(readings).all(1)
    if not footnotes:
        readings[marked], marked[:] = np.nan, False
    numbers = _with_marks(readings[:, 0][codes], readings[:, 1][codes])
    has_comma = numbers.doubtful is not None and texts.match(".*,.*")[codes[numbers.doubtful]].any()
    first = int(marked[codes].argmax()) if marked.any() else None
    return replace(numbers, has_doubtful_comma=bool(has_comma), first_footnote=first)


def _with_marks(point: np.ndarray, comma: np.ndarray) -> Numbers:
    """From each row's value with a decimal point, and with a decimal comma."""
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    doubtful = np.flatnonzero(~no_point & ~no_comma & (point != comma))
    return Numbers(
        np.where(no_point, comma, point),
        points=int((no_comma & ~no_point).sum()),
        commas=int((no_point & ~no_comma).sum()),
        doubtful=doubtful if len(doubtful) else None,
        with_comma=comma[doubtful],
    )
