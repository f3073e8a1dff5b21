"""Short texts held as rows of bytes, so that a million identifiers need no object each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # of Fibonacci hashing


@dataclass(frozen=True, eq=False)
class Packed(Sequence[str]):
    """Each row is one line of UTF-8 and at least one zero. Its width is a multiple of 8."""

    letters: np.ndarray

    def __len__(self) -> int:
        return len(self.letters)

    def __getitem__(self, index: Any) -> Any:
        return self.letters[index].tobytes().rstrip(b"\0").decode()

    def __iter__(self) -> Iterator[str]:
        lines = self.letters.copy()
        lines[:, -1] = ord("\n")
        return iter(lines.tobytes().translate(None, b"\0").decode().split("\n")[:-1])

    def factorize(self) -> tuple[np.ndarray, Sequence[str]]:
        """Each text's index into the different ones, and those in the order of their first row."""
        words, hashes = self.letters.view(np.uint64), np.zeros(len(self), np.uint64)
        for word in words.T:
            hashes ^= hashes >> 29
            hashes *= _MIXER
            hashes += word
        codes, different = pd.factorize(hashes)
        if len(different) == len(self):
            return codes, self
        rows = np.empty(len(different), np.intp)
        rows[codes] = np.arange(len(codes))
        distinct = words.take(rows, 0)
        if np.array_equal(distinct.take(codes, 0), words):
            return codes, Packed(distinct.view(np.uint8))
        codes, texts = pd.factorize(np.array(list(self), object))  # two texts had one hash
        return codes, texts.tolist()
