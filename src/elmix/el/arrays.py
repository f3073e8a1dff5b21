"""The float64 arrays that the solvers work on: made from a caller's input, and cut into blocks."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from elmix.errors import InputError

Array = NDArray[np.float64]
Numbers = ArrayLike | torch.Tensor

_BLOCK_ENTRIES = 16384  # six such blocks fit in a 1 MB cache


def finite_array(values: Numbers, name: str) -> Array:
    """The values as float64. The result may share the caller's memory, so it is read-only."""
    try:
        array = _convert(values)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be real numbers in a list, array or tensor, "
            f"with rows of equal length ({error})"
        ) from None
    finite = np.isfinite(array)
    if not finite.all():
        raise InputError(f"{first_entry(array, ~finite, name)}; {name} must be finite")
    array = array.view()
    array.flags.writeable = False
    return array


def first_entry(array: Array, where: NDArray[np.bool_], name: str) -> str:
    """Names the first marked entry for a message, as in "w[2, 0] is -1.0"."""
    index = tuple(np.argwhere(where)[0])
    place = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{place} is {array[index]}"


def row_blocks(n: int, k: int) -> list[slice]:
    """Runs of the rows of an (n, k) array, each small enough to stay in cache."""
    size = max(_BLOCK_ENTRIES // k, 1)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def _convert(values: Any) -> Array:
    if values is None:
        raise TypeError("got None")
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        raise ValueError("some entries are masked")
    array = np.asarray(_without_tensors(values))
    if array.dtype.kind not in "biufO":
        raise TypeError("got text" if array.dtype.kind in "UST" else f"got {array.dtype}")
    # One layout for all, since the order of a sum decides its last bit.
    return np.asarray(array, dtype=np.float64, order="C")


def _without_tensors(values: Any) -> Any:
    if isinstance(values, torch.Tensor):
        if values.is_complex():
            raise TypeError(f"got {values.dtype}")
        return values.detach().cpu().to_dense().double().numpy(force=True)
    if isinstance(values, list | tuple) and not set(map(type, values)) <= {float, int}:
        return [_without_tensors(value) for value in values]
    return values
