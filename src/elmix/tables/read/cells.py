"""The forms in which a column's cells are held."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from elmix.tables.read.numbers import Numbers
from elmix.tables.read.packed import Packed
from elmix.tables.read.shapes import shapes_of

TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Coded:
    """Text, with each different one held once, in the order of its first row."""

    codes: np.ndarray
    texts: Sequence[str]

    @classmethod
    def of(cls, cells: np.ndarray) -> Self:
        codes, texts = pd.factorize(cells.astype(object, copy=False))
        return cls(codes.astype(np.int32), texts.tolist())

    @classmethod
    def of_bytes(cls, cells: np.ndarray) -> Self | None:
        """From one line of UTF-8 each, in a width of whole words. None if any may be cut short."""
        letters = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), -1)
        if letters[:, -1].any():
            return None
        codes, texts = Packed(letters).factorize()
        return cls(codes.astype(np.int32), texts)

    @cached_property
    def shapes(self) -> tuple[np.ndarray, list[str]]:
        return shapes_of(self.texts)

    def rewritten(self, texts: Iterable[str]) -> "Coded":
        """With other texts in the place of these. Any that become equal are merged."""
        if (texts := list(texts)) == list(self.texts):
            return self
        merged = self.of(np.array(texts, object))
        return Coded(merged.codes[self.codes], merged.texts)


@dataclass(frozen=True)
class Parsed:
    """Plain numbers and gaps from a text file. Their text is seldom needed, so it is not held."""

    numbers: Numbers
    read_text: Callable[[], Coded]


# An array has trimmed text, or numbers where the file has types.
Cells: TypeAlias = np.ndarray | Coded | Parsed


def cell_text(value: Any) -> str:
    """The text that reads as a value from a file with types."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        text = "" if np.isnan(value) else str(value).removesuffix(".0")
        # A fourth decimal keeps a typed 1.234 from being taken for thousands.
        return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).strip()
