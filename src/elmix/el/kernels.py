"""Kernel weights between sites, from their side information (equation 3.3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from elmix.el.arrays import Array, Numbers, finite_array
from elmix.errors import InputError, did_you_mean

Bandwidth = float | Literal["auto"]


@dataclass(frozen=True)
class _Kernel:
    profile: Callable[[Array], Array]  # ψ as a function of |u|², with ψ(0) = 1
    variance: Callable[[int], float]  # of one coordinate, when ψ is a density in d dimensions
    reach: float  # a distance |u| at which a neighbour still counts


_KERNELS = {
    "gaussian": _Kernel(lambda u2: np.exp(-u2 / 2), lambda d: 1.0, reach=2.0),
    "epanechnikov": _Kernel(lambda u2: np.maximum(1 - u2, 0), lambda d: 1 / (d + 4), reach=0.9),
    "tricube": _Kernel(
        lambda u2: (1 - np.minimum(u2, 1) ** 1.5) ** 3,
        lambda d: math.prod((d + i) / (d + i + 2) for i in (0, 3, 6, 9)) / d,
        reach=0.8,
    ),
    "uniform": _Kernel(lambda u2: (u2 <= 1).astype(np.float64), lambda d: 1 / (d + 2), reach=0.9),
}

# A column whose values differ by less than this share of their size is constant but for rounding.
_ROUNDING = 16 * np.finfo(np.float64).eps


def kernel_weights(s: Numbers, kernel: str = "gaussian", bandwidth: Bandwidth = "auto") -> Tensor:
    """Weights w[i, j] ∝ ψ((s[i] − s[j]) / bandwidth), as (k, k) float64 with rows summing to 1.

    Args:
        s: Side information of k sites, of shape (k,) or (k, d).
        kernel: "gaussian", "epanechnikov", "tricube" or "uniform".
        bandwidth: A number in the units of `s`, or "auto" for Silverman's rule in each column.
    """
    matrix = kernel_matrix(s, kernel, bandwidth).numpy()
    return torch.from_numpy(matrix / matrix.sum(axis=1, keepdims=True))


def kernel_matrix(s: Numbers, kernel: str, bandwidth: Bandwidth, widen: float = 1.0) -> Tensor:
    """The kernel before its rows are normalised: symmetric, with 1 on the diagonal.

    `widen` multiplies the bandwidth; `math.inf` gives all ones.
    """
    psi = _find_kernel(kernel)
    side = _check_side(s)
    widen = _positive(widen, "widen must be a positive number")
    with np.errstate(over="ignore", under="ignore"):  # either way the weight is 0 or 1
        if isinstance(bandwidth, str) and bandwidth == "auto":
            side, width = _automatic(side, psi)
        else:
            width = _positive(bandwidth, 'bandwidth must be a positive number or "auto"')
        width = max(width * widen, math.ulp(0.0))
        if math.isinf(width):
            return torch.ones(len(side), len(side), dtype=torch.float64)
        return torch.from_numpy(psi.profile(_squared_distances(side, width)))


def _automatic(side: Array, psi: _Kernel) -> tuple[Array, float]:
    """The columns that vary, standardised, and one bandwidth for all of them."""
    _, exponents = np.frexp(np.abs(side).max(axis=0))
    side = np.ldexp(side, -exponents)  # exact, and keeps the squares below in range
    side = side[:, np.ptp(side, axis=0) > _ROUNDING] if side.size else side
    k, d = side.shape
    if d == 0:
        return side, math.inf
    side = side - side[0]
    side /= side.std(axis=0, ddof=1)
    silverman = (4 / ((d + 2) * k)) ** (1 / (d + 4)) / math.sqrt(psi.variance(d))
    # Few sites in many dimensions lie far apart, and the rule alone would isolate them all.
    distances = _squared_distances(side, 1.0)
    np.fill_diagonal(distances, np.inf)
    nearest = float(np.median(np.sqrt(distances.min(axis=1))))
    return side, max(silverman, nearest / psi.reach)


def _squared_distances(side: Array, width: float) -> Array:
    total = np.zeros((len(side), len(side)))
    for column in side.T:
        total += (np.subtract.outer(column, column) / width) ** 2
    return total


def _find_kernel(name: str) -> _Kernel:
    if isinstance(name, str) and name in _KERNELS:
        return _KERNELS[name]
    raise InputError(
        f"kernel must be one of {', '.join(_KERNELS)}, got {name!r}"
        + did_you_mean(str(name), _KERNELS)
    )


def _check_side(s: Numbers) -> Array:
    side = finite_array(s, "s")
    if side.ndim not in (1, 2) or len(side) == 0:
        raise InputError(
            f"s must have shape (k,) or (k, d), with a row for each of k ≥ 1 sites, "
            f"got shape {side.shape}"
        )
    return side[:, None] if side.ndim == 1 else side


def _positive(value: Bandwidth, rule: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not number > 0:
        raise InputError(f"{rule}, got {value!r}")
    return number
