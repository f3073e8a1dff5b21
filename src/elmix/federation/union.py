"""The total of counts whose keys only their sites know, such as the rows of each class.

Each rank writes its keys into an invertible Bloom lookup table (Goodrich and Mitzenmacher, 2011).
The tables add up, and their total lists every key with its total count, but not whose it was.
"""

import json
import os
from collections import Counter
from collections.abc import Mapping
from hashlib import blake2b
from itertools import count
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from elmix.federation.agree import hand_out

if TYPE_CHECKING:  # torch is slow to import
    from elmix.federation.sums import Sums

Key: TypeAlias = tuple[Any, ...]  # of what JSON keeps as it is

_CELLS = 4  # that a key is written to, one in each part of the table
_CHECK = 8  # bytes, by which a cell with one key is told from a mixture
_WIDTHS = 24  # keys are padded to a power of two bytes, and each such width has a table


class Union:
    def __init__(self, sums: "Sums", to_principal: bool = False) -> None:
        """With `to_principal`, only rank 0 can read the total, and the others get none."""
        self._sums, self._to_principal = sums, to_principal

    def total(self, what: str, counts: Mapping[Key, int]) -> Counter[Key]:
        """Collective: from this rank's positive counts. All ranks' must add up to under 2³¹."""
        sums, group = self._sums, self._sums.group
        if group.size == 1:
            return Counter(dict(sorted(counts.items())))
        # A rank that replays its start sends nothing, and its keys may not fit the tables.
        own = {} if group.is_replaying else {_encode(key): n for key, n in counts.items()}
        widths = np.array([len(text).bit_length() - 1 for text in own], np.int64)
        keys = sums.total("keys of a union", np.bincount(widths, minlength=_WIDTHS)[None])
        if not keys.any():
            return Counter()
        attempts = (self._attempt(what, own, keys.tolist(), attempt) for attempt in count())
        found = next(found for found in attempts if found is not None)
        pairs = ((tuple(json.loads(text[_CHECK:])), number) for text, number in found.items())
        return Counter(dict(sorted(pairs)))

    def _attempt(
        self, what: str, own: dict[bytes, int], keys: list[int], attempt: int
    ) -> dict[bytes, int] | None:
        """None on every rank if some keys lie too close to be read, as they rarely do."""
        tables = {
            1 << power: _Table((2 * number // 5 + 8) << attempt, 1 << power)
            for power, number in enumerate(keys)
            if number
        }
        for text, number in own.items():
            tables[len(text)].add(text, number)
        share = np.concatenate([table.cells.ravel() for table in tables.values()])
        group, pad = self._sums.group, np.zeros_like(share)
        if self._to_principal and group.is_principal:
            pad = np.frombuffer(os.urandom(share.nbytes), np.int64)
        total = self._sums.total(what, (share + pad)[None]) - pad
        found: dict[bytes, int] = {}
        if group.is_principal or not self._to_principal:
            for table in tables.values():
                cells, total = np.split(total, [table.cells.size])
                table.cells = cells.reshape(table.cells.shape)
                found |= table.take_out()
        is_read = not any(table.cells.any() for table in tables.values())
        if self._to_principal:
            is_read = hand_out(group, lambda: [is_read] * group.size)
        return found if is_read else None


class _Table:
    """A cell holds the sum of its keys' counts, and the sum of their words times those counts."""

    def __init__(self, part: int, width: int) -> None:
        self._part = part
        self.cells = np.zeros((_CELLS * part, 1 + width // 4), np.int64)

    def add(self, text: bytes, number: int) -> list[int]:
        """Returns the cells that changed."""
        drawn = np.frombuffer(blake2b(text, digest_size=8 * _CELLS).digest(), "<u8").tolist()
        cells = [index * self._part + each % self._part for index, each in enumerate(drawn)]
        self.cells[cells] += number * np.append(1, np.frombuffer(text, "<u4")).astype(np.int64)
        return cells

    def take_out(self) -> dict[bytes, int]:
        """A key that is alone in a cell can be read. Without it, others may then be alone."""
        found, waiting = {}, np.flatnonzero(self.cells[:, 0]).tolist()
        while waiting:
            cell = self.cells[waiting.pop()]
            if (number := int(cell[0])) > 0:
                text = (cell[1:] // number).astype("<u4").tobytes()
                if text[:_CHECK] == _check(text[_CHECK:]) and not (cell % number).any():
                    found[text] = number
                    waiting += self.add(text, -number)
        return found


def _encode(key: Key) -> bytes:
    text = json.dumps(key).encode()
    text = text.ljust((1 << (_CHECK + len(text) - 1).bit_length()) - _CHECK)
    return _check(text) + text


def _check(text: bytes) -> bytes:
    return blake2b(text, digest_size=_CHECK).digest()
