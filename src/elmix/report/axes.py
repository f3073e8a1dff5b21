"""From values to places on a chart, with ticks at round numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_LARGEST = 1e100  # beyond this, differences could overflow


@dataclass(frozen=True)
class Axis:
    """Maps `low` to the pixel `start` and `high` to `end`. Values outside sit on the edge."""

    low: float
    high: float
    start: float
    end: float
    logarithmic: bool = False
    whole: bool = False  # ticks at whole numbers only

    @classmethod
    def around(
        cls, values: Sequence[float], start: float, end: float, may_be_logarithmic: bool = False
    ) -> "Axis":
        low, high = (min(max(edge(values), -_LARGEST), _LARGEST) for edge in (min, max))
        if may_be_logarithmic and low > 0 and high > 10 * low:
            room = (high / max(low, 1 / _LARGEST)) ** 0.03
            return cls(low / room, high * room, start, end, logarithmic=True)
        room = 0.07 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1.0
        return cls(low - room, high + room, start, end)

    def __call__(self, value: float) -> float:
        low, high, value = self.low, self.high, min(max(value, self.low), self.high)
        if self.logarithmic:
            low, high, value = math.log(low), math.log(high), math.log(value)
        return round(self.start + (value - low) / (high - low) * (self.end - self.start), 1)

    def ticks(self) -> list[tuple[float, str]]:
        values = self._powers() if self.logarithmic else self._multiples()
        inside = [value for value in values if self.low <= value <= self.high]
        return [(self(value), _tick_label(value)) for value in inside]

    def _multiples(self) -> list[float]:
        rough = max((self.high - self.low) / 7, 1 if self.whole else 1 / _LARGEST)
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [step * multiple for multiple in range(first, last + 1)]

    def _powers(self) -> list[float]:
        powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
        factors = (1, 2, 5) if len(powers) <= 4 else (1,)
        stride = math.ceil(len(powers) / 8)
        return [factor * 10.0**power for power in powers[::stride] for factor in factors]


def _tick_label(value: float) -> str:
    return f"{value:,.10g}" if abs(value) < 1e6 else f"{value:.6g}"
