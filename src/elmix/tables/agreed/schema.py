"""A Frictionless Table Schema (datapackage.org/standard/table-schema), as typed fields."""

import json
import math
import re
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, Self, TypeVar

import pyarrow as pa

from elmix.config.tables import ReadOptions
from elmix.core.text import in_order, quoted
from elmix.errors import did_you_mean
from elmix.tables.agreed.document import Entries, read_document
from elmix.tables.agreed.spelling import LARGEST, SPELLING_KEYS, Spelling, parse_moment
from elmix.tables.read.cells import Texts
from elmix.tables.read.dates import date_text
from elmix.tables.read.durations import SECONDS
from elmix.tables.read.limits import MAX_CATEGORIES, MAX_COLUMNS
from elmix.tables.read.markers import markers, number_markers
from elmix.tables.read.names import fold, tidy
from elmix.tables.read.table import as_label
from elmix.tables.schema.plan import ColumnKind

OTHER = "other"  # the category of all values that a field with `allowOther` does not list
NUMBERS, DATES = ("number", "integer", "year"), ("date", "datetime", "yearmonth")
_TYPES = (
    *(*NUMBERS, *DATES, "string", "boolean", "any", "time", "duration"),
    *("object", "array", "list", "geopoint", "geojson"),
)
_FIELD_KEYS = (
    *("name", "type", "constraints", "categories", "allowOther", *SPELLING_KEYS),
    *("title", "description", "example", "rdfType", "categoriesOrdered"),
)
_CONSTRAINTS = (
    *("required", "unique", "minimum", "maximum", "enum", "pattern", "minLength"),
    *("maxLength", "exclusiveMinimum", "exclusiveMaximum", "jsonSchema"),
)

Options = TypeVar("Options", bound=ReadOptions)


@dataclass(frozen=True)
class Field:
    name: str
    type: str = "string"
    categories: tuple[str, ...] = ()  # in order; from `categories` or the constraint `enum`
    allow_other: bool = False  # unlisted values are `OTHER`; unreadable numbers are missing
    required: bool = False
    minimum: float | None = None  # of a date, in days since 1970
    maximum: float | None = None
    exclusive: tuple[bool, bool] = (False, False)  # whether each of those is itself ruled out
    unique: bool = False
    pattern: str | None = None
    lengths: tuple[int | None, int | None] = (None, None)
    spelling: Spelling = Spelling()  # noqa: RUF009 (it is frozen)

    @property
    def kind(self) -> ColumnKind | None:
        """None for what no model reads, such as free text."""
        if self.labels:
            return "category"
        return "number" if self.type in NUMBERS else "date" if self.type in DATES else None

    @property
    def labels(self) -> list[str]:
        """The categories or classes that a model knows."""
        if self.type == "boolean":
            return ["false", "true"]
        adds_other = self.allow_other and self.categories and OTHER not in self.categories
        return [*self.categories, *[OTHER] * bool(adds_other)]

    def written(self, value: float) -> str | float:
        """A value of this field, as a schema has it."""
        if self.type in DATES:
            text = date_text(value)
            if self.type == "datetime":
                return text.replace(" ", "T") if " " in text else f"{text}T00:00:00"
            return text[: 7 if self.type == "yearmonth" else 10]
        return int(value) if value.is_integer() and abs(value) < 1e15 else value

    def descriptor(self) -> dict[str, Any]:
        """All that decides how the column is read, and no title or description."""
        constraints: dict[str, Any] = {"required": self.required, "unique": self.unique}
        constraints = {key: value for key, value in constraints.items() if value}
        ends = ("minimum", "maximum"), (self.minimum, self.maximum), self.exclusive
        for key, end, is_open in zip(*ends, strict=True):
            if end is not None:
                constraints[f"exclusive{key.title()}" if is_open else key] = self.written(end)
        texts = zip(("minLength", "maxLength", "pattern"), (*self.lengths, self.pattern))  # noqa: B905
        constraints |= {key: value for key, value in texts if value is not None}
        listed: list[Any] = list(self.categories)
        if self.type in NUMBERS:
            listed = [self.written(float(label)) for label in listed]
        if listed and self.type not in ("string", "integer"):  # only those have `categories`
            constraints["enum"], listed = listed, []
        rest = {"categories": listed, "allowOther": self.allow_other, "constraints": constraints}
        found = {"name": self.name, "type": self.type} | self.spelling.descriptor()
        return found | {key: value for key, value in rest.items() if value}


@dataclass(frozen=True)
class Schema:
    fields: tuple[Field, ...]

    @classmethod
    def load(cls, path: str | Path, setting: str = "data.schema") -> Self:
        return cls.parse(read_document(path, setting))

    @classmethod
    def parse(cls, document: Entries) -> Self:
        document.refuse_others(("fields", "missingValues", "primaryKey", "fieldsMatch"), True)
        listed = document.values.get("fields")
        if not isinstance(listed, list) or not 0 < len(listed) <= MAX_COLUMNS:
            raise document.error(
                f"a Table Schema has `fields`, a list of 1 to {MAX_COLUMNS:,} columns, each with a"
                " name and a type; `elmix schema` prints a draft"
            )
        usual = Spelling(missing=Spelling.parse(document).missing)
        key = document.values.get("primaryKey")
        fields: dict[str, Field] = {}
        for number, each in enumerate(listed, start=1):
            name = Entries(each, f"{document.place}, field {number}").text("name")
            if not name or not tidy(name):
                raise document.error(f"field {number} has no name")
            field = _field(tidy(name), Entries(each, f"{document.place}, {quoted(name)}"), usual)
            if field.name in fields:
                raise document.error(f"two fields are called {quoted(name)}")
            is_key = key in (name, [name])
            fields[field.name] = replace(field, unique=True, required=True) if is_key else field
        return cls(tuple(fields.values()))

    def find(self, name: str | None) -> Field | None:
        """As a table's columns are found: letter case counts only where it has to."""
        alike = [field for field in self.fields if fold(field.name) == fold(name or "")]
        exact = [field for field in alike if field.name == tidy(name or "")]
        return next(iter(exact or alike), None)

    def reading(self, options: Options) -> Options:
        """The options under which a category such as "NA" stays a value."""
        labels = {label for field in self.fields for label in field.labels}
        version = max(options.rules_version, 2)
        blanks = markers(version) | number_markers(version)
        kept = sorted(label for label in labels if fold(label) in blanks)
        return options.model_copy(update={"not_missing": sorted({*options.not_missing, *kept})})

    def descriptor(self) -> dict[str, Any]:
        return {"fields": [field.descriptor() for field in self.fields]}

    @property
    def content(self) -> dict[str, str]:
        """By field, what two sites' schemas must have in common. The order does not count."""
        texts = {f.name: json.dumps(f.descriptor(), ensure_ascii=False) for f in self.fields}
        return dict(sorted(texts.items()))

    @property
    def fingerprint(self) -> str:
        return sha256(json.dumps(self.content).encode()).hexdigest()[:16]


def _field(name: str, entries: Entries, usual: Spelling) -> Field:
    limits = entries.inner("constraints")
    for key in set(_CONSTRAINTS).intersection(entries.values):
        raise entries.error(f"{key} belongs under `constraints`")
    entries.refuse_others(_FIELD_KEYS, only_slips=True)
    limits.refuse_others(_CONSTRAINTS)
    if (kind := entries.text("type") or "string") not in _TYPES:
        hint = did_you_mean(kind, _TYPES) or "; use number, integer, string, boolean or date"
        raise entries.error(f"no type {quoted(kind)}{hint}")
    spelling = usual.overridden_by(Spelling.parse(entries))
    is_duration = kind in NUMBERS and spelling.format in SECONDS
    if (
        kind not in DATES and not is_duration
    ):  # such as that of an email address, which is not checked
        spelling = replace(spelling, format=None)
    field = Field(name, kind, spelling=spelling)
    (low, low_open), (high, high_open) = (_end(field, limits, e) for e in ("minimum", "maximum"))
    if low is not None and high is not None and low > high:
        raise limits.error("the minimum is above the maximum")
    return replace(
        field,
        categories=_categories(field, entries, limits),
        allow_other=bool(entries.flag("allowOther")),
        required=bool(limits.flag("required")),
        minimum=low,
        maximum=high,
        exclusive=(low_open, high_open),
        unique=bool(limits.flag("unique")),
        pattern=_pattern(limits),
        lengths=(_length(limits, "minLength"), _length(limits, "maxLength")),
    )


def _categories(field: Field, entries: Entries, limits: Entries) -> tuple[str, ...]:
    categories, enum = entries.texts("categories"), limits.texts("enum")
    if (listed := categories if enum is None else enum) is None or field.type == "boolean":
        return ()
    if field.type in DATES:
        raise entries.error("dates cannot be listed; give a minimum and a maximum, or type: string")
    if field.type in NUMBERS:
        listed = tuple(number_label(_number(text, entries, "each category")) for text in listed)
    labels = {as_label(tidy(text)) for text in listed} - {""}
    if not 0 < len(labels) <= MAX_CATEGORIES:
        raise entries.error(f"list 1 to {MAX_CATEGORIES:,} categories, not {len(labels):,}")
    return tuple(sorted(labels, key=float) if field.type in NUMBERS else in_order(labels))


def number_label(value: float) -> str:
    return as_label(repr(value + 0.0))


def _end(field: Field, limits: Entries, end: str) -> tuple[float | None, bool]:
    """The minimum or the maximum, and whether it is itself ruled out."""
    key = end if end in limits.values else f"exclusive{end.title()}"
    if (text := limits.text(key)) is None or field.type not in NUMBERS + DATES:
        if text is not None and field.type == "string":
            raise limits.error(f"text has no {key}; give the field a type, such as number")
        return None, False
    if field.type in NUMBERS:
        return _number(text, limits, key), key != end
    value = parse_moment(text, field.spelling.format)
    if math.isnan(value):
        raise limits.error(f"{key} should be a date such as 2024-01-31")
    return round(value * 86_400) / 86_400 if field.type == "datetime" else value // 1, key != end


def _number(text: str, entries: Entries, what: str) -> float:
    if not re.fullmatch(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", text):
        raise entries.error(f"{what} should be a number such as 12.5, not {quoted(text)}")
    if abs(float(text)) > LARGEST:
        raise entries.error(f"{what} should be within ±{LARGEST:g}")
    return float(text)


def _length(limits: Entries, key: str) -> int | None:
    return None if (text := limits.text(key)) is None else int(_number(text, limits, key))


def _pattern(limits: Entries) -> str | None:
    """Arrow matches it, with RE2, so no pattern can make a site wait for ever."""
    if (pattern := limits.text("pattern")) is not None:
        try:
            Texts.of([""]).match(pattern)
        except (pa.ArrowInvalid, UnicodeError):
            raise limits.error(f"the pattern {quoted(pattern)} is not one that RE2 reads") from None
    return pattern
