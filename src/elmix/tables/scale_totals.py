"""What `scaling.pool` makes of each site's mean and variance, found from totals alone.

The sites vote for the coarse bins of their mean and their spread. Each can then tell whether it is
absurd, and only the others add up their moments, so no two totals differ by one site's.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from elmix.tables.cuts import flip
from elmix.tables.scaling import WILD, Scale
from elmix.tables.sites import Sites

if TYPE_CHECKING:
    from elmix.federation.sums import Sums

# A float's key is its first 24 bits: 12 for its sign and power of two, and 12 within that octave.
_KEY_BITS, _OCTAVE, _EIGHTH = 24, 12, 9
_STEP = 6  # bits that one round trip finds
_FRACTION = 64  # bits of a mean that are added up, below the size of the largest
_DIGIT, _DIGITS = 40, 5  # bits and words of a sum, which is exact in any order

_Votes = Callable[[np.ndarray], np.ndarray]  # adds up the hosted sites' votes, in a round trip


def pool_totals(
    moments: np.ndarray, sites: Sites, sums: "Sums"
) -> tuple[list[Scale | None], np.ndarray]:
    """Collective: each column's scale, and where a hosted site is absurd, as (sites, columns).

    `moments` is (sites, columns, 3), with the count, mean and variance of each.
    """
    count, mean, variance = np.moveaxis(moments, 2, 0)
    if not count.shape[1]:
        return [], count > 0

    def votes(own: np.ndarray) -> np.ndarray:
        return sites.total(sums, "votes for scales", own[None])

    low, high = _middle(np.where(count > 0, mean, np.nan), np.sqrt(variance), votes)
    reach = np.sqrt(variance + (mean - (low + high) / 2) ** 2)
    reach[(count == 0) | ((variance == 0) & (low <= mean) & (mean <= high))] = np.nan
    start = _narrow(reach, _octave(reach, _quartile, votes), _OCTAVE, _EIGHTH, _quartile, votes)
    typical = _value(start + (1 << _EIGHTH))
    is_absurd = reach > WILD * typical
    powers = np.frexp(np.maximum(-low, high) + WILD * typical)[1] - _FRACTION
    shares = [
        _sums_of(moments[~is_absurd[:, column], column], power)
        for column, power in enumerate(powers.tolist())
    ]
    total = sites.total(sums, "column moments", np.array([shares], np.int64))
    return list(map(_scale_of, total.tolist(), powers.tolist())), is_absurd


def _middle(mean: np.ndarray, spread: np.ndarray, votes: _Votes) -> tuple[np.ndarray, np.ndarray]:
    """Bounds of the sites' median mean, which are no closer than their usual spread asks for."""
    is_upper = np.repeat([0, 1, 0], mean.shape[1])
    stacked = np.hstack([mean, mean, np.where(spread > 0, spread, np.nan)])
    lower, upper, usual = np.split(_octave(stacked, partial(_median, is_upper), votes), 3)
    # Of two in the middle, the larger may be the absurd one.
    is_upper = np.abs(_value(upper)) < np.abs(_value(lower))
    start, bits = np.where(is_upper, upper, lower), np.full(len(lower), _OCTAVE)
    width = _value(start + (1 << _OCTAVE)) - _value(start)
    wanted = (np.frexp(_value(usual))[1] - np.frexp(width)[1] + _OCTAVE).clip(0, _OCTAVE)
    wanted[_value(usual) == 0] = 0
    while (bits > wanted).any():
        finer = np.maximum(bits - _STEP, wanted)
        start, bits = _narrow(mean, start, bits, finer, partial(_median, is_upper), votes), finer
    return _value(start), _value(start + (1 << bits))


def _median(is_upper: np.ndarray, voters: np.ndarray) -> np.ndarray:
    return (voters - 1 + is_upper) // 2


def _quartile(voters: np.ndarray) -> np.ndarray:
    return 3 * (voters - 1) // 4


def _octave(values: np.ndarray, place: _Votes, votes: _Votes) -> np.ndarray:
    """The first key of the octave that holds each column's value at `place`; 0 if it has none."""
    start = np.full(values.shape[1], -(1 << _KEY_BITS - 1))
    for bits in range(_KEY_BITS, _OCTAVE, -_STEP):
        start = _narrow(values, start, bits, bits - _STEP, place, votes)
    return start


def _narrow(
    values: np.ndarray,
    start: np.ndarray,
    bits: np.ndarray | int,
    finer: np.ndarray | int,
    place: _Votes,
    votes: _Votes,
) -> np.ndarray:
    """Among the 2^bits keys from `start`, the first of the 2^finer that hold the wanted value.

    `values` is (sites, columns), and NaN has no vote. `place` gives the index from their number.
    """
    keys = flip((values + 0.0).view(np.int64)) >> 64 - _KEY_BITS
    bins = 1 + ((keys - start) >> finer).clip(-1, 1 << bits - finer)
    own, (site, column) = np.zeros((len(start), 2 + 2**_STEP), np.int64), np.where(values == values)
    np.add.at(own, (column, bins[site, column]), 1)
    up_to = votes(own).cumsum(1)
    chosen = (up_to > place(up_to[:, -1])[:, None]).argmax(1)
    return np.where(up_to[:, -1] > 0, start + (chosen - 1 << finer), 0)


def _value(keys: np.ndarray) -> np.ndarray:
    return flip(keys << 64 - _KEY_BITS).view(np.float64)


def _sums_of(moments: np.ndarray, power: int) -> list[list[int]]:
    """The digits of the sites' count, sum and sum of squares, in whole units of 2^power."""
    rows = first = second = 0
    for count, mean, variance in moments[moments[:, 0] > 0].tolist():
        count, mean = int(count), round(math.ldexp(mean, -power))
        rows, first = rows + count, first + count * mean
        second += count * (mean**2 + round(math.ldexp(variance, -2 * power)))
    return [
        [(abs(each) >> _DIGIT * i) % 2**_DIGIT * (-1 if each < 0 else 1) for i in range(_DIGITS)]
        for each in (rows, first, second)
    ]


def _scale_of(total: list[list[int]], power: int) -> Scale | None:
    rows, first, second = (sum(d << _DIGIT * i for i, d in enumerate(each)) for each in total)
    if not rows:
        return None
    deviation = math.sqrt(rows * second - first**2) / rows
    return Scale(math.ldexp(first / rows, power), math.ldexp(deviation, power), [])
