"""A site's own names and codes for the schema's columns. It never leaves the site."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from elmix.core.text import listing, quoted
from elmix.errors import InputError, did_you_mean
from elmix.tables.agreed.document import Entries, read_document
from elmix.tables.agreed.spelling import SPELLING_KEYS, Spelling
from elmix.tables.read.names import fold, tidy
from elmix.tables.read.table import as_label

_SUFFIXES = (".yaml", ".yml", ".json")


@dataclass(frozen=True)
class ColumnMap:
    column: str | None = None  # the site's name for it
    codes: Mapping[str, str] = field(default_factory=dict)  # from the site's to the schema's
    absent: bool = False  # the site does not record it
    spelling: Spelling = Spelling()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class SiteMap:
    columns: Mapping[str, ColumnMap] = field(default_factory=dict)  # by the agreed name
    spelling: Spelling = Spelling()  # noqa: RUF009 (of all columns)

    @classmethod
    def load(cls, path: str | PathLike[str] | None, site: str | None = None) -> Self:
        """`path` may be a folder, with a file named after each site that needs a map."""
        if path is None:
            return cls()
        if (folder := Path(path).expanduser()).is_dir():
            if site is None:
                raise InputError(
                    f"data.map: {folder} is a folder of maps, which needs a file for each site;"
                    " for one table, name one map"
                )
            files = [file for file in folder.iterdir() if file.suffix.lower() in _SUFFIXES]
            return cls.load(next((f for f in sorted(files) if fold(f.stem) == fold(site)), None))
        return cls.parse(read_document(folder, "data.map"))

    @classmethod
    def parse(cls, document: Entries) -> Self:
        document.refuse_others(("fields", *SPELLING_KEYS))
        listed, columns = document.inner("fields"), {}
        for name, value in listed.values.items():
            place = f"{document.place}, {quoted(name)}"
            entries = Entries({"column": value} if isinstance(value, str) else value, place)
            entries.refuse_others(("column", "codes", "absent", *SPELLING_KEYS))
            given = entries.inner("codes")
            codes = {as_label(tidy(code)): tidy(given.text(code) or "") for code in given.values}
            columns[tidy(name)] = ColumnMap(
                entries.text("column"), codes, bool(entries.flag("absent")), Spelling.parse(entries)
            )
        return cls(columns, Spelling.parse(document))

    def descriptor(self) -> dict[str, Any]:
        columns = {
            name: {"column": each.column, "codes": dict(each.codes), "absent": each.absent}
            | each.spelling.descriptor()
            for name, each in self.columns.items()
        }
        return {"fields": columns} | self.spelling.descriptor()

    def of(self, name: str) -> ColumnMap:
        alike = (each for key, each in self.columns.items() if fold(key) == fold(name))
        return self.columns.get(name) or next(alike, ColumnMap())

    def spelling_of(self, name: str, agreed: Spelling) -> Spelling:
        """The site's words for a missing value count beside the schema's."""
        layers = agreed, self.spelling, self.of(name).spelling
        missing = tuple(word for layer in layers for word in layer.missing or ())
        return replace(agreed.overridden_by(layers[1]).overridden_by(layers[2]), missing=missing)

    def refuse_unknown(self, known: list[str]) -> None:
        for name in self.columns:
            if fold(name) not in map(fold, known):
                raise InputError(
                    f"data.map: the schema has no field {quoted(name)}"
                    f"{did_you_mean(name, known) or '.'} A map has the schema's name first, and"
                    f" then the site's. It may name the columns of --site and --group, and"
                    f" {listing(known, 40)}"
                )
