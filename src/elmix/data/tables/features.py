"""How one column becomes inputs, and the target columns become targets."""

from dataclasses import dataclass, field

import numpy as np

from elmix.data.tables.scaling import LINEAR_UP_TO, standardise
from elmix.data.tables.table import Column, Table

CYCLES = {"year": 365.2425, "week": 7.0, "day": 1.0}  # in days
_LARGEST_TARGET = 1e12  # standardised; its square fits in float32


@dataclass(frozen=True)
class Feature:
    name: str
    kind: str  # number, date or category
    centre: float = 0.0
    scale: float = 1.0
    flag_missing: bool = False  # an extra input says where the centre was filled in
    cycles: list[str] = field(default_factory=list)  # of a date; each is a sine and a cosine
    categories: list[str] = field(default_factory=list)  # one input each
    match_case: bool = False
    linear_up_to: float = LINEAR_UP_TO  # standard deviations

    @property
    def width(self) -> int:
        if self.kind == "category":
            return len(self.categories)
        return 1 + 2 * len(self.cycles) + self.flag_missing

    def write(self, column: Column, rows: np.ndarray, out: np.ndarray) -> None:
        """Fills `out`, which is (rows, width) and zero. Missing and unknown values stay zero."""
        if self.kind == "category":
            indices = label_indices(column, self.categories, self.match_case)[rows]
            known = np.flatnonzero(indices >= 0)
            out[known, indices[known]] = 1
            return
        values = (column.dates if self.kind == "date" else column.numbers)[rows]
        parts = [standardise(values, self.centre, self.scale, self.linear_up_to)]
        for cycle in self.cycles:
            angle = 2 * np.pi * (values / CYCLES[cycle] % 1)
            parts += [np.sin(angle), np.cos(angle)]
        missing = np.isnan(values)
        for index, part in enumerate(parts):
            out[:, index] = np.where(missing, 0, part)
        if self.flag_missing:
            out[:, -1] = missing


@dataclass(frozen=True)
class Target:
    names: list[str]
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    classes: list[str] = field(default_factory=list)  # none for regression
    match_case: bool = False

    def encode(self, table: Table, rows: np.ndarray) -> np.ndarray:
        columns = [table.require(name, "data.target") for name in self.names]
        if self.classes:
            return label_indices(columns[0], self.classes, self.match_case)[rows]
        values = np.stack([column.numbers[rows] for column in columns], 1)
        with np.errstate(over="ignore"):
            scores = (values - self.centres) / self.scales
        return scores.clip(-_LARGEST_TARGET, _LARGEST_TARGET).astype(np.float32)


def label_indices(column: Column, known: list[str], match_case: bool) -> np.ndarray:
    """Each row's index into `known`, or −1."""
    codes, labels = column.labels
    key = str if match_case else str.casefold
    indices = {key(label): index for index, label in enumerate(known)}
    return np.array([*(indices.get(key(label), -1) for label in labels), -1], np.int64)[codes]
