"""Gaussian differential privacy (Dong, Roth and Su, 2022), whose composition is exact.

A sum that one unit moves by at most b, with noise of deviation b/μ, is μ-GDP. Sums compose as
√Σμ², even if each μ was chosen after the earlier totals were seen, as long as the limit on the
whole was fixed beforehand (Smith and Thakurta, 2022).
"""

import math
from collections.abc import Callable, Iterable

from scipy.special import log_ndtr

# `noise.py` draws each number with a probability that is off by a factor of at most 1 ± 2⁻⁴³, but
# for a mass of 10⁻²⁷ in the tails. This share of δ is set aside for that. It covers 10⁸ draws, for
# ε from 0.1 to 16 and δ from 10⁻⁸.
RESERVE = 0.01


def compose(mus: Iterable[float]) -> float:
    return math.sqrt(math.fsum(mu * mu for mu in mus))


def epsilon_of(mu: float, delta: float) -> float:
    """The least ε for which μ-GDP gives (ε, δ), rounded up."""
    if mu == 0 or _holds(mu, 0, delta):
        return 0.0
    return _edge(lambda epsilon: _holds(mu, epsilon, delta))[1]


def mu_for(epsilon: float, delta: float) -> float:
    """The largest μ that gives (ε, δ), less a little so that its parts never add up to more."""
    if not (0 < epsilon < math.inf and 0 < delta < 1):
        raise ValueError(f"ε must be positive and δ between 0 and 1, not {epsilon} and {delta}")
    return _edge(lambda mu: not _holds(mu, epsilon, delta))[0] * (1 - 1e-9)


def _holds(mu: float, epsilon: float, delta: float) -> bool:
    """δ ≥ Φ(μ/2 − ε/μ) − exp(ε) Φ(−μ/2 − ε/μ)."""
    first, second = log_ndtr(mu / 2 - epsilon / mu), epsilon + log_ndtr(-mu / 2 - epsilon / mu)
    return -math.exp(first) * math.expm1(min(0, second - first)) <= delta * (1 - RESERVE)


def _edge(is_beyond: Callable[[float], bool]) -> tuple[float, float]:
    """Positive numbers on either side of where this turns true, so that one can round safely."""
    low, high = 0.0, 1.0
    while not is_beyond(high):
        low, high = high, 2 * high
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if is_beyond(middle) else (middle, high)
    return low, high
