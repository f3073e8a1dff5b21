"""Numbers as 64-bit words, which wrap when added. So masks cancel exactly, in any order."""

import numpy as np

# A float32, such as a gradient or a parameter, is one word with this many bits after the point.
FRACTION = 32
# A float64 statistic may have any size, so it is spread over words that cover them all. Each holds
# this many bits, which leaves room for the sum of eight million ranks.
DIGIT = 40
_PLACES = np.arange(-1080, 1024, DIGIT)[::-1]


def largest(ranks: int) -> float:
    """The float32 that each of so many ranks may send without the total wrapping."""
    return 2.0 ** (62 - FRACTION) / ranks


def encode(values: np.ndarray, ranks: int) -> np.ndarray:
    """Finite values (n,) to int64 words. A float32 beyond `largest` is clipped to it."""
    if values.dtype == np.float32:
        scaled = values.clip(-largest(ranks), largest(ranks)) * np.float32(2**FRACTION)
        return np.rint(scaled, out=scaled).astype(np.int64)
    if values.dtype != np.float64:
        return values.astype(np.int64)
    words, rest = np.empty((len(_PLACES), len(values)), np.int64), values.copy()
    for word, place in zip(words, _PLACES, strict=True):
        word[:] = digits = np.trunc(np.ldexp(rest, -place))
        rest -= np.ldexp(digits, place)
    return words.ravel()


def decode(words: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype == np.float32:
        return words.astype(np.float32) * np.float32(2.0**-FRACTION)
    if dtype != np.float64:
        return words
    digits = words.reshape(len(_PLACES), -1).astype(np.float64)
    with np.errstate(over="ignore"):
        return np.ldexp(digits, _PLACES[:, None]).sum(0)
