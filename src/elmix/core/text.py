"""Users' names as plain text: on a terminal, in a picture, as a file name and in a spreadsheet."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import TextIO

WARNING = "warning: "  # starts a note that is logged as one

_PLAIN_FILE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
# A number as any country writes it, or a dash for none. No spreadsheet runs these.
_NUMBER = re.compile(r" *([+-]?[$€£]?[.,]?\d[\d.,]*([eE][+-]?\d+)? ?[%€]?|-+|\+) *")


def printable(text: str) -> str:
    """The text with control and invisible characters spelt out, as in `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def labels(names: Sequence[str], width: int) -> list[str]:
    """Printable names cut to about `width` characters. Different names stay different."""
    short = [_shorten(printable(name), width) for name in names]
    if len(set(short)) == len(short):
        return short
    return [f"{label} #{position}" for position, label in enumerate(short, start=1)]


def _shorten(text: str, width: int) -> str:
    tail = width // 3  # names often differ only at the end
    return text if len(text) <= width else f"{text[: width - tail - 1]}…{text[-tail:]}"


def quoted(text: str) -> str:
    return listing([text])


def listing(names: Iterable[str], most: int = 8) -> str:
    """Quoted names for a message, which stays short however many there are."""
    return joined([f'"{_shorten(printable(name), 80)}"' for name in names], most)


def joined(items: list[str], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def figure(value: float | None) -> str:
    """About four significant digits, or a dash for a value that does not exist."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}"


def in_order(names: Iterable[str]) -> list[str]:
    """Sorted as people would: "site 2" before "site 10"."""

    def key(name: str) -> tuple[list[str | tuple[int, str]], str]:
        pieces = re.split(r"0*([0-9]+)", name.casefold())
        return [(len(piece), piece) if i % 2 else piece for i, piece in enumerate(pieces)], name

    return sorted(names, key=key)


def file_stems(names: Sequence[str]) -> dict[str, str]:
    """A file name for each name that is safe, and unique even where letter case is ignored."""
    spellings = Counter(name.lower() for name in names)

    def stem(name: str) -> str:
        plain = _PLAIN_FILE_NAME.fullmatch(name) and not _WINDOWS_DEVICE.fullmatch(name)
        if plain and spellings[name.lower()] == 1:
            return name
        hint = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "site"
        # No plain name holds a "+", so none can be made to equal this one.
        return f"{hint}+{blake2b(ascii(name).encode(), digest_size=8).hexdigest()}"

    return {name: stem(name) for name in names}


def write_csv(stream: TextIO, rows: Iterable[Iterable[object]]) -> None:
    """Write rows, with an apostrophe before any text that a spreadsheet would run as a formula."""
    csv.writer(stream, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value if value == value else None  # NaN becomes an empty cell
    # Before Python 3.13 a lone carriage return is not quoted, and would start a new row.
    text = value.replace("\r\n", "\n").replace("\r", "\n")
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith("\t")
    return f"'{text}" if formula and not _NUMBER.fullmatch(text) else text
