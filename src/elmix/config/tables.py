"""Options of `data=table`. `configs/data/table.yaml` describes each key."""

import codecs
import warnings
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from elmix.config.built_in import Shares
from elmix.config.section import Count, Section
from elmix.errors import InputError

_UNTIMED = ("rows", "groups")
_NOT_WEIGHTS = ("group", "time", "split_by", "categories", "dates")
_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else value


def _by_name(value: Any) -> Any:
    """Marks have names too, because Hydra and the shell give most of them a meaning."""
    return _MARKS.get(value, value) if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(_as_list)]


class ReadOptions(Section):
    """How files are written. These are saved with a model, and also apply to rows to predict."""

    columns: Names = Field(default_factory=list)
    encoding: str | None = None
    delimiter: Annotated[str | None, BeforeValidator(_by_name)] = None
    decimal: Annotated[Literal[".", ","] | None, BeforeValidator(_by_name)] = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
    missing: Names = Field(default_factory=list)
    not_missing: Names = Field(default_factory=list)
    rules_version: Literal[1, 2, 3, 4] = 4

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        try:
            codecs.encode("", encoding or "utf-8").decode(encoding or "utf-8")
        except (LookupError, TypeError, AttributeError):
            raise ValueError("should name a text encoding, such as cp1252") from None
        return encoding

    @field_validator("delimiter")
    @classmethod
    def _is_one_character(cls, delimiter: str | None) -> str | None:
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError("should be one character, or comma, semicolon, tab or space")
        return delimiter


with warnings.catch_warnings(action="ignore"):  # pydantic has a deprecated method called `schema`

    class _Agreed(Section):
        schema: str | None = Field(None, min_length=1)  # type: ignore[assignment]
        map: str | None = Field(None, min_length=1)


class TableOptions(ReadOptions, Shares, _Agreed):
    path: str = Field(min_length=1)
    target: Names = Field(min_length=1)
    site: str | None = None
    group: str | Literal[False] | None = None
    time: str | None = None
    weight: str | None = Field(None, min_length=1)
    event: str | None = Field(None, min_length=1)
    task: Literal["auto", "regression", "classification"] | None = "auto"
    drop: Names = Field(default_factory=list)
    side: str | None = None
    side_columns: Names = Field(default_factory=list)
    heldout: str | None = None
    test: str | None = None
    refit: bool = True
    split: Literal["auto", "rows", "groups", "time"] = "auto"
    split_by: str | None = None
    replacement: bool = False
    rows_per_agent: Count | None = None
    numbers: Names = Field(default_factory=list)
    categories: Names = Field(default_factory=list)
    dates: Names = Field(default_factory=list)

    @property
    def may_guess_groups(self) -> bool:
        """Whether copies, and rows of one identifier, may stay together without being named."""
        return self.group is not False and self.split != "rows"

    def asks_for_classes(self, by_default: bool) -> bool:
        return self.task == "classification" or (by_default and self.task != "regression")

    @model_validator(mode="after")
    def _agree_with_each_other(self) -> Self:
        if "" in (self.group, self.time):
            raise InputError(f"data.{'time' if self.time == '' else 'group'}: name a column")
        if self.time and (self.split_by not in (None, self.time) or self.split in _UNTIMED):
            raise InputError("data.time sets the split, so unset data.split and data.split_by")
        if self.group and self.split in _UNTIMED:
            raise InputError("data.group sets the split, so unset data.split and data.split_by")
        if self.map and not self.schema:
            raise InputError("data.map leads to a schema's names and codes: give data.schema too")
        if self.task == "classification" and len(self.target) > 1:
            raise InputError("data.target: classification takes one column, not several")
        if self.event and len(self.target) > 1:
            raise InputError("data.target: with data.event it is one column, which holds the time")
        if self.event and self.task not in (None, "auto"):
            raise InputError("data.event makes the target a time to an event, so unset data.task")
        if self.split == "groups" and self.split_by is None:
            raise InputError("data.split=groups: name the column of groups with data.split_by")
        if self.split == "rows" and self.split_by is not None:
            raise InputError("data.split=rows follows no column: unset it, or data.split_by")
        for key in ("heldout", "test"):
            if getattr(self, key) == self.path:
                raise InputError(f"data.{key} is the training table; unset it to split rows off")
        roles = {
            "target": self.target,
            "site": _as_list(self.site),
            "side_columns": self.side_columns,
        }
        _refuse_overlap(roles)
        others = {key: _as_list(getattr(self, key) or None) for key in _NOT_WEIGHTS}
        of_rows = {"weight": _as_list(self.weight), "event": _as_list(self.event)}
        for key, names in (roles | others).items():
            _refuse_overlap({key: [*{*names}], **of_rows})
        _refuse_overlap({"target": self.target, "drop": self.drop})
        _refuse_overlap({"target": self.target, "split_by": _as_list(self.split_by)})
        _refuse_overlap({"site": _as_list(self.site), "split_by": _as_list(self.split_by)})
        _refuse_overlap({key: getattr(self, key) for key in ("numbers", "categories", "dates")})
        return self


def _refuse_overlap(names_by_key: dict[str, list[str]]) -> None:
    seen: dict[str, str] = {}
    for key, names in names_by_key.items():
        for name in names:
            if name in seen:
                raise InputError(f'data.{key}: "{name}" is already named in data.{seen[name]}')
            seen[name] = key
