"""Counts and lists in messages, which stay short however many sites or columns there are."""

from collections.abc import Iterable

WARNING = "warning: "


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def quoted(text: str) -> str:
    """Users' text, cut short and free of the control characters that a terminal would obey."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:60])
    return f'"{shown}…"' if len(text) > 60 else f'"{shown}"'


def listed(names: Iterable[str], most: int = 8) -> str:
    return joined([quoted(name) for name in names], most)


def joined(items: list[str], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
