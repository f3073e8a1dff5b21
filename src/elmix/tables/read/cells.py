"""The forms in which a column's cells are held."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_TO_ONES = bytes.maketrans(b"0123456789", b"1" * 10)  # which are a valid year, month, day and hour
_LENIENT = "surrogatepass"  # a data frame's text need not be valid Unicode


@dataclass(frozen=True, eq=False)
class Texts:
    """Text held by Arrow, so that a million cells need no object each."""

    array: pa.ChunkedArray

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Texts":
        encoded = pa.array([text.encode(errors=_LENIENT) for text in texts], pa.large_binary())
        return cls(pa.chunked_array([encoded.view(pa.large_string())]))

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: int) -> str:
        return str(self.array[index].as_buffer(), errors=_LENIENT)

    def __iter__(self) -> Iterator[str]:
        encoded = self.array.cast(pa.large_binary()).to_numpy()
        return (text.decode(errors=_LENIENT) for text in encoded)

    def where(self, mask: np.ndarray) -> "Texts":
        return self if mask.all() else Texts(self.array.filter(mask))

    def sizes(self) -> np.ndarray:
        """In bytes."""
        return pc.binary_length(self.array).to_numpy()

    def equal(self, text: str) -> np.ndarray:
        return pc.equal(self.array, text).to_numpy()

    def match(self, pattern: str) -> np.ndarray:
        """Whether the whole of each text fits `pattern`, in which \\d is an ASCII digit."""
        return pc.match_substring_regex(self.array, f"^(?:{pattern})$").to_numpy()

    @cached_property
    def coded(self) -> "Coded":
        found = self.array.cast(pa.large_string()).combine_chunks().dictionary_encode()
        return Coded(np.array(found.indices), Texts(pa.chunked_array([found.dictionary])))

    @cached_property
    def shapes(self) -> "Coded":
        """With 1 for every digit, so that identifiers or times can be judged all at once."""
        whole = self.array.cast(pa.large_string()).combine_chunks()
        _, offsets, letters = whole.buffers()
        ones = pa.py_buffer(bytes(letters or b"").translate(_TO_ONES))
        shapes = pa.LargeStringArray.from_buffers(len(whole), offsets, ones, offset=whole.offset)
        return Texts(pa.chunked_array([shapes])).coded

    def with_shape(self, test: Callable[[str], object]) -> np.ndarray:
        codes, shapes = self.shapes
        return np.array([bool(test(shape)) for shape in shapes], bool)[codes]


class Coded(NamedTuple):
    """Text, with each different one held once, in the order of its first row."""

    codes: np.ndarray
    texts: Texts


# Text is trimmed. An array has the numbers of a file with types.
Cells: TypeAlias = Texts | Coded | np.ndarray


def cell_text(value: Any) -> str:
    """The text that reads as a value from a file with types."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        text = "" if np.isnan(value) else str(value).removesuffix(".0")
        # A fourth decimal keeps a typed 1.234 from being taken for thousands.
        return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).strip()
