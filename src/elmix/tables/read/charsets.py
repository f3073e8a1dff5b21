"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Sequence

from elmix.errors import InputError
from elmix.tables.read.names import fold

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949"]
_CODE_PAGES += ["gb18030", "cp950", "cp850", "mac_roman"]
_BLOCK = 1 << 20
_WORD_BEYOND_ASCII = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][\x40-\x7a\x80-\xff]{0,60}")


def find_encoding(
    data: bytes, given: str | None, expected: Sequence[str], label: str
) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. Unicode shows itself, so it overrules `given`."""
    encoding = _marked(data)
    guessed = False
    if encoding is None:
        if data.isascii() or _first_bad_byte(data, "utf-8") is None:
            return "utf-8", False
        encoding = given or _spelling(expected, data) or _guess(data)
        guessed = given is None
    if (position := _first_bad_byte(data, encoding)) is not None:
        line = len(re.findall(r"\r\n?|\n", data[:position].decode(encoding, "ignore"))) + 1
        raise InputError(
            f"{label}, line {line}: this is not {encoding} text; save the file as UTF-8, or name"
            " its encoding with data.encoding"
        )
    return encoding, guessed


def first_word_beyond_ascii(data: bytes, encoding: str) -> str:
    word = _WORD_BEYOND_ASCII.search(data, max(_first_high_byte(data) - 30, 0))
    return word[0].decode(encoding, "ignore") if word else ""


def _marked(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and delimiters fill every second byte of UTF-16 with zeros.
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 4 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 4 > odd.count(0):
        return "utf-16-be"
    return None


def _first_high_byte(data: bytes) -> int:
    return _first_bad_byte(data, "ascii") or 0


def _first_bad_byte(data: bytes, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(data), _BLOCK):
        try:
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
        except UnicodeError as error:
            return start + getattr(error, "start", 0)
    return None


def _spelling(names: Sequence[str], data: bytes) -> str | None:
    """A code page in which the file has the names that the user typed with accents."""
    accented = [fold(name) for name in names if not name.isascii()]
    for encoding in ["cp1252", *_CODE_PAGES] if accented else []:
        head = data[: 1 << 16].decode(encoding, "replace").casefold()
        if all(name in head for name in accented):
            return encoding
    return None


def _guess(data: bytes) -> str:
    start = max(_first_high_byte(data) - 30, 0)
    words = dict.fromkeys(_WORD_BEYOND_ASCII.findall(data[start : start + _BLOCK]))
    if sum(_first_bad_byte(word, "utf-8") is None for word in words) > len(words) / 2:
        return "utf-8"  # damaged, which the caller reports
    sample = b" ".join(words)
    # Accents come one or two at a time, and a few words are too little for a detector to tell
    # Latin code pages apart. Other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{4}", sample) and _first_bad_byte(sample, "cp1252") is None:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
