"""Which of a table's inputs move with time, so that a model can tell a later row."""

import re
from collections.abc import Sequence

from elmix.tables.features import CYCLES, Feature
from elmix.tables.schema.identifiers import names_year
from elmix.tables.schema.plan import PlannedSplit

_YEARS = 1800, 2200
_SLOW = 0.01  # a pace at which the period has many years, so that no drift passes for a season
_ORIGIN = re.compile("birth|born|dob|buil|blt|constr|remod|renov|found|estab|model", re.IGNORECASE)


def time_inputs(features: Sequence[Feature], split: PlannedSplit) -> list[tuple[int, float]]:
    """The input that tells the time, and then the others, each with how far it moves in a year.

    They all move together, so that an age or the length of a stay is kept.
    """
    named = split.column if split.is_date or split.how == "time" else None
    found, start = [], 0
    for feature in features:
        days = _days_a_unit(feature)
        if feature.name == named and feature.kind == "number" and not days:
            return [(start, _SLOW)]  # its unit is unknown, so no date can keep pace with it
        if days:
            is_origin = feature.name != named and bool(_ORIGIN.search(feature.name))
            order = is_origin, feature.name != named, feature.kind != "date"
            found.append((order, start, CYCLES["year"] / days / feature.scale))
        start += feature.width
    found.sort()
    if not found or found[0][0][0]:  # when a person or a house began is not when the row is from
        return []
    return [(index, pace) for _, index, pace in found]


def _days_a_unit(feature: Feature) -> float:
    """Or 0, for what is not on the calendar."""
    is_year = names_year(feature.name) and _YEARS[0] < feature.centre < _YEARS[1]
    return 1.0 if feature.kind == "date" else CYCLES["year"] * is_year
