"""Texts that differ only in their digits, as identifiers and times do, are judged together."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from elmix.tables.read.packed import Packed

_TO_ONES = str.maketrans("0123456789", "1" * 10)  # which are a valid year, month, day and hour
_BYTES_TO_ONES = bytes.maketrans(b"0123456789", b"1" * 10)


def shape_of(text: str) -> str:
    return text.translate(_TO_ONES)


def shapes_of(texts: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each text's index into the different shapes, and those."""
    if isinstance(texts, Packed):
        ones = np.frombuffer(texts.letters.tobytes().translate(_BYTES_TO_ONES), np.uint8)
        codes, packed = Packed(ones.reshape(texts.letters.shape)).factorize()
        return codes, list(packed)
    shapes = shape_of("\n".join(texts)).split("\n")
    if len(shapes) != len(texts):
        shapes = list(map(shape_of, texts))
    codes, distinct = pd.factorize(np.array(shapes, object))
    return codes, distinct.tolist()


def with_shape(shapes: tuple[np.ndarray, list[str]], test: Callable[[str], object]) -> np.ndarray:
    """The indices of the texts whose shape passes."""
    codes, distinct = shapes
    return np.flatnonzero(np.array([bool(test(shape)) for shape in distinct], bool)[codes])
