"""Numbers that stand together get one short format, so that they can be compared by eye."""

from collections.abc import Iterable, Sequence
from math import floor, isfinite, log10
from statistics import median_low

MISSING = "-"

_DIGITS = 4  # of a typical value
_WIDEST = 10
_WIDEST_TICK = 7
_LOWEST_SCORE = -9.99  # a few test rows can give an R² of any size


def column(values: Iterable[float | None]) -> list[str]:
    """The same decimals and unit for all, or powers of ten if that is long or hides a value."""
    values = [value if value is not None and isfinite(value) else None for value in values]
    sizes = [abs(value) for value in values if value] or [1.0]
    typical = median_low(sizes)
    unit, suffix = _unit(typical)
    if 1e-3 <= typical < 1e12:
        usual = _DIGITS - 1 - floor(log10(typical / unit))
        decimals = max(usual, 1 - floor(log10(min(sizes)) - log10(unit)), 0)  # two of the least
        texts = _written(values, f"z,.{decimals}f", unit, suffix)
        if max(map(len, texts), default=0) <= _WIDEST:
            return texts
    return _written(values, ".2e")


def percentages(shares: Iterable[float | None]) -> list[str]:
    """With a second decimal if one would otherwise read as none or all."""
    shares = list(shares)
    is_fine = any(0 < min(share, 1 - share) < 0.0005 for share in shares if share is not None)
    return _written(shares, ".2%" if is_fine else ".1%")


def unit_scores(values: Iterable[float | None]) -> list[str]:
    """For R² and AUC, which are at most 1."""
    return [
        f"< {_LOWEST_SCORE}" if value and value < _LOWEST_SCORE else _written([value], "z.3f")[0]
        for value in values
    ]


def counts(numbers: Iterable[int]) -> list[str]:
    return [f"{number:,}" for number in numbers]


def ticks(values: Sequence[float]) -> list[str]:
    """Round numbers along an axis, with no more digits than they need."""
    top = max(map(abs, values), default=0.0)
    # Rounding errors leave a linear axis with a tick just beside zero.
    values = [0.0 if abs(v) < 1e-12 * top and min(values) < 0 else v for v in values]
    unit, suffix = _unit(top)

    def exact(kind: str, unit: float = 1.0, suffix: str = "") -> list[str]:
        for digits in range(16):
            spec = f".{digits}{kind}"
            if all(abs(float(f"{v / unit:{spec}}") * unit - v) <= 1e-11 * abs(v) for v in values):
                return _written(values, f"z,{spec}", unit, suffix)
        return []

    def width(texts: list[str]) -> int:
        return max(*map(len, texts), _WIDEST_TICK)

    forms = [form for form in (exact("f", unit, suffix), exact("e")) if form]
    return min(forms, key=width, default=_written(values, "g"))


def _unit(size: float) -> tuple[float, str]:
    return (1e9, "B") if size >= 1e9 else (1e6, "M") if size >= 1e6 else (1.0, "")


def _written(
    values: Iterable[float | None], spec: str, unit: float = 1.0, suffix: str = ""
) -> list[str]:
    return [MISSING if value is None else f"{value / unit:{spec}}{suffix}" for value in values]
