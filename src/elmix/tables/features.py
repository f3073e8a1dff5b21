"""How one column becomes inputs, and the target columns become targets."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, field
from typing import Any, Self

import numpy as np
import pandas as pd

from elmix.core.messages import message
from elmix.families.survival.timeline import Timeline
from elmix.tables.events import Event
from elmix.tables.read.table import Column, Table
from elmix.tables.same_values import same_values
from elmix.tables.scaling import LINEAR_UP_TO, standardise
from elmix.tables.schema.hashing import hashed, is_hash
from elmix.tables.schema.plan import ColumnKind

CYCLES = {"year": 365.2425, "week": 7.0, "day": 1.0}  # in days
_LARGEST_TARGET = 1e12  # standardised; its square fits in float32


@message
class Feature:
    """A column's encoding: its mean and spread over all sites, or its categories."""

    name: str
    kind: ColumnKind
    centre: float = 0.0
    scale: float = 1.0
    flag_missing: bool = False  # an extra input says where the centre was filled in
    cycles: list[str] = field(default_factory=list)  # of a date; each is a sine and a cosine
    # One input each: a label, its hash, or None where only the site that has it knows the label.
    categories: list[str | None] = field(default_factory=list)
    match_case: bool = False
    linear_up_to: float = LINEAR_UP_TO  # standard deviations
    missing_codes: list[float] = field(default_factory=list)  # numbers that count as missing

    @property
    def width(self) -> int:
        if self.kind == "category":
            return len(self.categories)
        return 1 + 2 * len(self.cycles) + self.flag_missing

    def indices(self, column: Column) -> np.ndarray:
        """Each row's index into the categories, or −1."""
        return label_indices(column, self.categories, self.match_case, self.name, loosely=True)

    def write(self, column: Column, rows: np.ndarray, out: np.ndarray) -> None:
        """Fills `out`, which is (width, rows) and zero. Missing and unknown values stay zero."""
        if self.kind == "category":
            indices = self.indices(column)[rows]
            known = np.flatnonzero(indices >= 0)
            out[indices[known], known] = 1
            return
        values = column.dates if self.kind == "date" else column.numbers
        values = without_codes(values, self.missing_codes)
        if self.cycles and "day" not in self.cycles:  # sines are slow, and whole days repeat
            codes, values = pd.factorize(values, use_na_sentinel=False)
            rows = codes[rows]
        # In the file's order, which is quicker to pass over. The rows are picked last.
        inputs = np.zeros((self.width, len(values)), np.float32)
        inputs[0] = standardise(values, self.centre, self.scale, self.linear_up_to)
        for index, cycle in enumerate(self.cycles):
            turns = values / CYCLES[cycle]
            angle = 2 * np.pi * (turns - np.floor(turns))
            inputs[2 * index + 1], inputs[2 * index + 2] = np.sin(angle), np.cos(angle)
        missing = np.flatnonzero(np.isnan(values))
        inputs[:, missing] = 0
        if self.flag_missing:
            inputs[-1, missing] = 1
        inputs.take(rows, axis=1, out=out, mode="clip")  # the default mode would buffer


@message
class Target:
    """The target's encoding: its mean and spread over all sites, or its classes."""

    names: list[str]
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    classes: list[str] = field(default_factory=list)  # none for regression
    match_case: bool = False
    missing_codes: dict[str, list[float]] = field(default_factory=dict)  # by name
    event: Event | None = None  # with it, the target is a time, which is not standardised
    timeline: Timeline | None = None

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        parts = {"event": Event, "timeline": Timeline}
        return cls(**{k: parts[k](**v) if k in parts else v for k, v in saved.items()})

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    @property
    def kind(self) -> str:
        if self.event:
            return "survival"
        return "classification" if self.classes else "regression"

    def encode(self, table: Table, rows: np.ndarray) -> np.ndarray:
        columns = [table.require(name, "data.target") for name in self.names]
        if self.event:
            return self.event.encode(table, columns[0], rows)
        if self.classes:
            return label_indices(columns[0], self.classes, self.match_case, loosely=True)[rows]
        values = np.stack([column.numbers[rows] for column in columns], 1)
        with np.errstate(over="ignore"):
            scores = (values - self.centres) / self.scales
        return scores.clip(-_LARGEST_TARGET, _LARGEST_TARGET).astype(np.float32)


def without_codes(values: np.ndarray, codes: list[float]) -> np.ndarray:
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def label_indices(
    column: Column,
    known: Sequence[str | None],
    match_case: bool,
    hashed_as: str | None = None,
    loosely: bool = False,
) -> np.ndarray:
    """Each row's index into `known`, or −1. That may hold hashes, made for the column named.

    `loosely`, an unknown label takes the one known label of the same value, as 1 does True or 01.
    """
    codes, labels = column.labels
    key = str if match_case else str.casefold
    indices = {key(label): index for index, label in enumerate(known) if label is not None}
    found = [indices.get(key(label), -1) for label in labels]
    if hashed_as is not None and any(map(is_hash, indices)):
        found = [
            index if index >= 0 else indices.get(hashed(hashed_as, label, match_case), -1)
            for index, label in zip(found, labels, strict=True)
        ]
    if loosely and column.table.has_fourth_rules and -1 in found:
        alike = same_values(indices)
        found = [
            index if index >= 0 else indices.get(alike(label), -1)
            for index, label in zip(found, labels, strict=True)
        ]
    return np.array([*found, -1], np.int64)[codes]
