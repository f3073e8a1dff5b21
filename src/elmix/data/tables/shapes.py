"""Texts that differ only in their digits, as identifiers and times do, are judged together."""

from collections.abc import Callable

import numpy as np
import pandas as pd

_TO_ONES = str.maketrans("0123456789", "1" * 10)  # which are a valid year, month, day and hour


def shape_of(text: str) -> str:
    return text.translate(_TO_ONES)


def shapes_of(texts: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each text's index into the different shapes, and those."""
    joined = shape_of("\n".join(texts))
    first = joined.partition("\n")[0]
    if len(joined) + 1 == (len(first) + 1) * len(texts) and joined == "\n".join(
        [first] * len(texts)
    ):
        return np.zeros(len(texts), np.intp), [first]
    shapes = joined.split("\n")
    if len(shapes) != len(texts):
        shapes = list(map(shape_of, texts))
    codes, distinct = pd.factorize(np.array(shapes, object))
    return codes, distinct.tolist()


def with_shape(shapes: tuple[np.ndarray, list[str]], test: Callable[[str], object]) -> np.ndarray:
    """The indices of the texts whose shape passes."""
    codes, distinct = shapes
    return np.flatnonzero(np.array([bool(test(shape)) for shape in distinct], bool)[codes])
