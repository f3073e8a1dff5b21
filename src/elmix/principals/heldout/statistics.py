"""Running means, and pooled figures that no single site can pull far."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elmix.el.arrays import Array

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# The weight of the newest round in a running mean.
RATE = 0.2
TINY = 1e-12


@dataclass
class Average:
    """Running means, each over the rounds in which its entry was seen."""

    value: Array
    seen: Array

    @classmethod
    def empty(cls, *shape: int) -> "Average":
        return cls(np.zeros(shape), np.zeros(shape))

    def add(self, new: Array, known: Mask | bool = True, columns: Indices | None = None) -> None:
        where = (..., slice(None) if columns is None else columns)
        seen, value = self.seen[where] + known, self.value[where]
        change = new - value
        change /= seen.clip(1, 1 / RATE)
        change *= known
        value += change
        self.seen[where], self.value[where] = seen, value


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


def winsorised(values: Array) -> Array:
    """The largest value along the last axis is cut down to the second largest."""
    if values.shape[-1] < 2:
        return values
    values, largest = values.copy(), values.argmax(-1, keepdims=True)
    np.put_along_axis(values, largest, -np.inf, -1)
    np.put_along_axis(values, largest, values.max(-1, keepdims=True), -1)
    return values


def ramp(values: Array, low: float, high: float) -> Array:
    return ((values - low) / (high - low)).clip(0, 1)
