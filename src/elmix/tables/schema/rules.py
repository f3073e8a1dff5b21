"""The rules of thumb that `data.rules_version` and `data_rules` choose between."""

from dataclasses import dataclass
from typing import Self

from elmix.tables.scaling import LINEAR_UP_TO


@dataclass(frozen=True)
class Rules:
    """A run keeps the rules that it began with, because it resumes only on the same rows."""

    knows_names: bool  # of people, contacts, orders and years, to tell identifiers by
    knows_odd_dates: bool  # 1.2.10 may be a version, 202401311200 a moment, and 0 no date
    knows_calendar: bool  # 20240131 is a date, and years are no serial numbers
    hashes_first: bool  # otherwise rank 0 gets the text of categories, and orders inputs by it
    counts_table_words: bool  # to tell whether values that are rare at each site are common overall
    trims_categories: bool  # to the commonest; otherwise too many are refused
    prefers_date_split: bool  # also by a few days, or by a column that is dropped
    finds_quantities: bool  # a target of a few whole numbers is no class if it looks like one
    finds_counts: bool  # nor if it is named like a count
    takes_codes: bool  # plain codes count as missing; otherwise they are only warned of
    linear_up_to: float  # standard deviations

    @classmethod
    def of(cls, version: int, auto: bool) -> Self:
        revised = version > 1
        return cls(
            knows_names=revised,
            knows_odd_dates=revised,
            knows_calendar=auto or revised,
            hashes_first=revised,
            counts_table_words=auto,
            trims_categories=auto,
            prefers_date_split=auto,
            finds_quantities=auto,
            finds_counts=auto and revised,
            takes_codes=auto and revised,
            # A long tail, such as that of delays, often acts on the target in full.
            linear_up_to=30.0 if auto else LINEAR_UP_TO,
        )
