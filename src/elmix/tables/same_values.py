"""One value in two spellings, as when a column's type differs between two programs."""

import re
from collections.abc import Callable, Collection
from decimal import Decimal

from elmix.tables.read.numbers import parse_number
from elmix.tables.yes_no import other_words

_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)")


def same_values(known: Collection[str]) -> Callable[[str], str]:
    """Finds the one `known` label with a label's value, such as "01" or "True" for "1", or ""."""
    numbers: dict[Decimal, list[str]] = {}
    for label in filter(_PLAIN.fullmatch, known):
        numbers.setdefault(Decimal(label), []).append(label)

    def find(label: str) -> str:
        alike = numbers.get(Decimal(label), []) if _PLAIN.fullmatch(label) else []
        if len(known) == 1 and not alike:  # one number among blanks, perhaps written as $5
            alike = [
                own[0] for value, own in numbers.items() if float(value) in parse_number(label)
            ]
        alike = alike or other_words(label, known)
        return alike[0] if len(alike) == 1 else ""

    return find
