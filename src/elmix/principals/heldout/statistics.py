"""Running means, and pooled figures that no single site can pull far."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elmix.el.arrays import Array

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# The weight of the newest round in a running mean.
RATE = 0.2
FALL, RISE = 0.7, 0.3  # the part of the way to a round's verdict that trust moves
TINY = 1e-12


@dataclass
class Average:
    """Running means, each over the rounds in which its entry was seen."""

    value: Array
    seen: Array

    @classmethod
    def empty(cls, *shape: int) -> "Average":
        return cls(np.zeros(shape), np.zeros(shape))

    def add(self, new: Array, known: Mask | bool = True, where: Indices | None = None) -> None:
        """`new` has the entries of the first axis that are listed in `where`, or else all."""
        rows = slice(None) if where is None else where
        seen, value = self.seen[rows] + known, self.value[rows]
        change = new - value
        change /= seen.clip(1, 1 / RATE)
        change *= known
        value += change
        self.seen[rows], self.value[rows] = seen, value


def median(values: Array) -> Array:
    """Along the first axis. On small arrays `np.median` takes several times as long."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def weighted_median(values: Array, weights: Array) -> Array:
    """Of each row. A tie goes to the larger value."""
    rows, order = np.arange(len(values)), _rough_order(values)
    below = weights.take(order + rows[:, None] * order.shape[1]).cumsum(1)
    beyond = below > below[:, -1:] / 2
    beyond[:, -1] = True  # for a row with no weight
    return values[rows, order[rows, beyond.argmax(1)]]


def _rough_order(values: Array) -> Indices:
    """Each row's argsort, but for values that differ only in their last bits. Twice as fast."""
    last_bits = 2 ** values.shape[1].bit_length() - 1
    keys = values.view(np.int64) & ~last_bits
    keys ^= (keys >> 63) & np.iinfo(np.int64).max & ~last_bits  # negative floats run backwards
    keys |= np.arange(values.shape[1])
    keys.sort(1)
    return keys & last_bits


def precision(squares: Array, rows: Array) -> Array:
    """1 / σ² at each site. A few rows say little about it, so five usual ones are added."""
    return (rows + 5) / (squares + 5 * median(squares / rows) + TINY)


def normalised(rows: Array) -> Array:
    return rows / rows.sum(-1, keepdims=True)


def ramp(values: Array, low: float, high: float) -> Array:
    return ((values - low) / (high - low)).clip(0, 1)
