"""Discrete Gaussian noise (Canonne, Kamath and Steinke, 2020) from the operating system.

Rounding a floating-point Gaussian would leave gaps that give the value away (Mironov, 2012). Here
the candidates are integers made of random bits, so there are none. Floating point only decides
whether one is kept, with a relative error below 2⁻⁴³ out to 11 deviations. Exact samplers, such as
OpenDP's, draw one number at a time in rational arithmetic, and a run needs millions.
"""

import math
from os import urandom

import numpy as np


def discrete_gaussian(deviation: float, count: int) -> np.ndarray:
    """So many int64, each k with a probability in proportion to exp(−k² / 2 deviation²)."""
    if not 1 <= deviation < 2**52:
        raise ValueError(f"the noise's deviation must be from 1 to 2⁵² steps, not {deviation}")
    # Candidates are uniform in blocks of this width, each half as likely as the one before.
    width = 2 ** round(math.log2(deviation))
    ceiling = max(j * math.log(2) - (j * width / deviation) ** 2 / 2 for j in range(4))
    kept, missing = [np.empty(0, np.int64)], count
    while missing > 0:
        coins, bits, *fraction = np.frombuffer(urandom(64 * missing + 512), "<u8").reshape(4, -1)
        block = np.bitwise_count(~coins & (coins - 1)).astype(np.int64)  # the trailing zeros
        size = block * width + (bits & (width - 1)).astype(np.int64)
        negative = (bits >> 63).astype(bool)
        chance = np.exp(block * math.log(2) - (size / deviation) ** 2 / 2 - ceiling)
        uniform = fraction[0] * 2.0**-64 + fraction[1] * 2.0**-128  # precise even when tiny
        keep = (uniform < chance) & ~(negative & (size == 0))
        kept.append(np.where(negative, -size, size)[keep][:missing])
        missing -= len(kept[-1])
    return np.concatenate(kept)
