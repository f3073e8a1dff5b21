"""What all sites agree to make of the columns, before the encoding is fitted to any value."""

from dataclasses import field
from typing import Literal, TypeAlias

from elmix.core.messages import message
from elmix.tables.read.locale import Locale

ColumnKind: TypeAlias = Literal["number", "date", "category"]
# Whether a few whole numbers are classes is settled later, from their counts at all sites.
TargetCells: TypeAlias = Literal["numbers", "labels", "few numbers"]


@message
class PlannedFeature:
    name: str
    kind: ColumnKind
    match_case: bool = False  # of categories


@message
class PlannedTarget:
    names: list[str]
    cells: TargetCells
    classes: list[str] = field(default_factory=list)  # none for regression
    match_case: bool = False
    event: str | None = None  # the column that makes it a time to an event

    @property
    def scaled(self) -> list[str]:
        return [] if self.classes else self.names


@message
class PlannedSplit:
    how: Literal["rows", "groups", "time"] = "rows"
    column: str = ""
    is_date: bool = False
    by_day: bool = False  # whole days stay together, and not only equal moments
    group: str = ""  # a column of identifiers, whose rows stay together whatever `column` says


@message
class ColumnPlan:
    """From the coordinator: which columns are used, their types, and how the rows are split."""

    features: list[PlannedFeature]  # none if an earlier run's encoding is kept
    target: PlannedTarget
    split: PlannedSplit
    side: list[str]  # the side columns that the sites' own rows hold
    decimal: str | None
    date_order: str | None
    missing_codes: dict[str, list[float]] = field(default_factory=dict)  # by column
    yes_no: dict[str, list[str]] = field(default_factory=dict)  # by column, where sites differ
    optional: list[str] = field(default_factory=list)  # the features that some site lacks
    units: dict[str, str] = field(default_factory=dict)  # these two as in `Locale`
    zones: dict[str, str] = field(default_factory=dict)

    @property
    def locale(self) -> Locale:
        return Locale(self.decimal, self.date_order, self.units, self.zones)

    @property
    def columns(self) -> list[PlannedFeature]:
        """All that the encoding is fitted to."""
        return self.features + [PlannedFeature(name, "number") for name in self.target.scaled]
