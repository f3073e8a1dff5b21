"""Whether each line of a text file is one whole row, found without parsing its cells."""

import csv

import numpy as np

BLOCK = 1 << 19  # bytes, which stay in the cache
_NEWLINE, _RETURN, _QUOTE = b'\n\r"'
_FEWEST_ROWS = 6


def regular_lines(data: bytes, first_line: int, delimiter: str, width: int) -> np.ndarray | None:
    """Where each line starts and the last one ends, if all from `first_line` have `width` cells."""
    if delimiter == " " or not delimiter.isascii() or width < 2 or b"\0" in data:
        return None
    end = len(data)
    while data[end - 1] in b"\r\n":
        end -= 1
    view, starts = np.frombuffer(data, np.uint8, end), range(0, end, BLOCK)
    breaks = np.concatenate([np.flatnonzero(view[i : i + BLOCK] == _NEWLINE) + i for i in starts])
    if b"\r" in data:  # which alone would end a line too
        returns = sum(np.count_nonzero(view[i : i + BLOCK] == _RETURN) for i in starts)
        if returns != np.count_nonzero(view[breaks - 1] == _RETURN):
            return None
    bounds = np.concatenate([[0], breaks + 1, [end]])[first_line - 1 :]
    if len(bounds) <= _FEWEST_ROWS or np.diff(bounds).max() > csv.field_size_limit():
        return None
    if data.startswith("\ufeff".encode(), bounds[0]):  # which pandas would drop
        return None
    step = max(1, BLOCK * len(bounds) // end)
    for row in range(0, len(bounds) - 1, step):
        own = bounds[row : row + step + 1]
        if not _are_regular(view[own[0] : own[-1]], own[1:] - own[0], ord(delimiter), width):
            return None
    return bounds


def _are_regular(lines: np.ndarray, ends: np.ndarray, delimiter: int, width: int) -> bool:
    """Whether each line has `width` cells, and quotes only around cells that end in that line."""
    delimiters = _bits(lines == delimiter)
    if (quotes := _bits(lines == _QUOTE)).any():
        inside = _running_parity(quotes)  # from an opening quote to just before its closing one
        before_cell = delimiters | quotes | _bits(lines == _NEWLINE)
        may_open = before_cell << 1 | np.append(np.uint64(1), before_cell[:-1] >> 63)
        if (quotes & inside & ~may_open).any() or (_count_before(quotes, ends) % 2).any():
            return False
        delimiters &= ~inside
    return bool(
        (_count_before(delimiters, ends) == (width - 1) * np.arange(1, len(ends) + 1)).all()
    )


def _bits(mask: np.ndarray) -> np.ndarray:
    """64 places to a word, lowest first, with room for at least one more."""
    packed, words = np.packbits(mask, bitorder="little"), np.zeros(len(mask) // 64 + 1, "<u8")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def _running_parity(words: np.ndarray) -> np.ndarray:
    """Each bit says whether an odd number are set up to and including its place."""
    for shift in (1, 2, 4, 8, 16, 32):
        words = words ^ words << shift
    words[1:] ^= np.bitwise_xor.accumulate(words[:-1] >> 63) * np.iinfo(np.uint64).max
    return words


def _count_before(words: np.ndarray, places: np.ndarray) -> np.ndarray:
    up_to_word = np.bitwise_count(words).cumsum(dtype=np.int64)
    index = places >> 6
    return up_to_word[index] - np.bitwise_count(words[index] >> (places & 63).astype(np.uint64))
