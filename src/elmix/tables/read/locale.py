"""The decimal mark and the order of day and month."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Locale:
    """What other tables have shown, to settle what this one leaves open."""

    decimal: str | None = None
    date_order: str | None = None
