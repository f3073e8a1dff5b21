"""Raw rows to a model's inputs, and its outputs back to the target's units or labels."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from elmix.config.tables import ReadOptions
from elmix.core.heartbeat import heartbeat
from elmix.core.text import WARNING, counted, listing, quoted
from elmix.errors import InputError, require_format
from elmix.tables.absent import empty_column
from elmix.tables.agreed.conform import conform
from elmix.tables.agreed.document import Entries
from elmix.tables.agreed.schema import Schema
from elmix.tables.agreed.site_map import SiteMap
from elmix.tables.features import Feature, Target, without_codes
from elmix.tables.read.arrow import as_pandas
from elmix.tables.read.locale import Locale
from elmix.tables.read.names import SiteFinder, fold
from elmix.tables.read.reader import read_table, table_from_frame
from elmix.tables.read.table import Column, Table, no_such_column
from elmix.tables.schema.plan import PlannedSplit
from elmix.tables.weights import Weighting
from elmix.tables.yes_no import as_digits, respell

if TYPE_CHECKING:
    from torch import Tensor

    from elmix.data.federation import OwnCategories

FORMAT = 6  # which added the version of the rules for reading, units of time, zones and events
_FORMAT_WITH_SCHEMA = 5  # which added an agreed schema
_FORMAT_WITH_YES_NO = 4  # which added the words for yes and no, and optional features
_FORMAT_AS_WRITTEN = 3  # which added categories with no label
_FORMAT_WITH_LABELS = 2  # which added hashes among the categories, and codes for missing values
_BAND, _BLOCK = 16, 4096  # the inputs and the rows that are transposed at once

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RowEncoder:
    features: list[Feature]
    target: Target
    site_column: str | None
    site_names: list[str]
    side_features: list[Feature]
    read_options: ReadOptions
    locale: Locale
    own: Mapping[str, "OwnCategories"] = field(default_factory=dict)  # by site; not in the JSON
    yes_no: Mapping[str, list[str]] = field(default_factory=dict)  # by column, the words to read as
    optional: list[str] = field(default_factory=list)  # the features that some site lacked
    split: PlannedSplit = field(default_factory=PlannedSplit)  # for the intervals of `evaluate`
    schema: Schema | None = None  # by which raw rows are read
    clips: bool = False  # whether the features of raw rows are brought within the schema's ranges
    site_map: SiteMap = field(default_factory=SiteMap)  # not in the JSON
    weighting: Weighting | None = None  # of rows that are trained on or scored

    @classmethod
    def from_json(
        cls, saved: Mapping[str, Any], own: Mapping[str, "OwnCategories"] | None = None
    ) -> Self:
        require_format(saved.get("format"), FORMAT, "this model's encoding")
        return cls(
            [Feature(**feature) for feature in saved["features"]],
            Target.from_json(saved["target"]),
            saved["site_column"],
            saved["site_names"],
            [Feature(**feature) for feature in saved["side_features"]],
            ReadOptions.parse({"rules_version": 3} | saved["reading"], "data"),
            Locale(**saved["habits"]),
            own or {},
            saved.get("yes_no", {}),
            saved.get("optional", []),
            PlannedSplit(**saved.get("split", {})),
            Schema.parse(Entries(saved["schema"], "the model")) if "schema" in saved else None,
            saved.get("clips", False),
            weighting=Weighting(**saved["weight"]) if "weight" in saved else None,
        )

    def to_json(self) -> dict[str, Any]:
        lacks_labels = any(None in each.categories for each in self.features + self.side_features)
        saved: dict[str, Any] = {
            "format": _FORMAT_AS_WRITTEN if lacks_labels else _FORMAT_WITH_LABELS,
            "features": [asdict(feature) for feature in self.features],
            "target": self.target.to_json(),
            "site_column": self.site_column,
            "site_names": self.site_names,
            "side_features": [asdict(feature) for feature in self.side_features],
            "reading": self.read_options.model_dump(include=set(ReadOptions.model_fields)),
            "habits": asdict(self.locale),
        }
        if self.yes_no or self.optional:
            saved |= {
                "format": _FORMAT_WITH_YES_NO,
                "yes_no": dict(self.yes_no),
                "optional": self.optional,
            }
        if self.split.column or self.split.group:  # older readers can do without it
            saved["split"] = asdict(self.split)
        if self.weighting:  # likewise
            saved["weight"] = asdict(self.weighting)
        if self.schema is not None:
            saved["format"] = _FORMAT_WITH_SCHEMA
            saved |= {"schema": self.schema.descriptor(), "clips": self.clips}
        if self.read_options.rules_version > 3:
            saved["format"] = FORMAT
        else:
            del (
                saved["reading"]["rules_version"],
                saved["habits"]["units"],
                saved["habits"]["zones"],
            )
        return saved | ({"format": FORMAT} if self.target.event else {})

    @property
    def width(self) -> int:
        return sum(feature.width for feature in self.features)

    @property
    def spans(self) -> dict[str, slice]:
        """By column, its inputs: its categories, or a value, any cycles and any flag for a gap."""
        ends = np.cumsum([feature.width for feature in self.features]).tolist()
        return {
            f.name: slice(end - f.width, end) for f, end in zip(self.features, ends, strict=True)
        }

    @property
    def missing_codes(self) -> dict[str, list[float]]:
        """By column, the target's too."""
        of_features = {f.name: f.missing_codes for f in self.features if f.missing_codes}
        return of_features | self.target.missing_codes

    @property
    def labels(self) -> list[str] | list[int]:
        """Any classes, as predictions name them."""
        target = self.target
        if self.schema is None:  # data.categories keeps the words
            are_booleans = target.classes == ["False", "True"] and not target.match_case
        else:
            field = self.schema.find(target.names[0])
            are_booleans = field is not None and field.type == "boolean"
        if are_booleans and self.read_options.rules_version > 3:
            return list[int]((False, True))
        return _as_written(target.classes)

    def open(self, rows: Any) -> Table:
        """From a path, a data frame, a list of dicts, or a dict of columns or of one row."""
        if not isinstance(rows, str | os.PathLike):
            return self._conformed(self._as_table(rows))
        names = [feature.name for feature in self.features]
        names += [self.site_column] if self.site_column else []
        names = [self.site_map.of(name).column or name for name in names]
        targets = [self.site_map.of(name).column or name for name in self.target.names]
        table = read_table(os.fspath(rows), self.read_options, names, "rows", targets, True)
        return self._conformed(self.as_trained(table))

    def as_trained(self, table: Table) -> Table:
        """The table, which now reads its values as the training rows were read."""
        table.locale = self.locale
        respell(table, self.yes_no)
        if table.has_fourth_rules and self.schema is None:
            means = {f.name: f.centre for f in self.features if f.kind == "number"}
            means |= zip(self.target.names, self.target.centres, strict=False)
            as_digits(table, [name for name, mean in means.items() if 0 <= mean <= 1])
        return table

    def _conformed(self, table: Table) -> Table:
        """Rows to predict are never refused for a cell: it is warned of, as without a schema."""
        if self.schema is None:
            return table
        names = [feature.name for feature in self.features]
        kept = self.site_column, self.split.group
        for each in conform(table, self.schema, self.site_map, kept, names if self.clips else ()):
            if each.field in names and each.column is None and self.site_map.of(each.field).column:
                remedy = "--no-map reads rows that have the schema's names and codes"
                raise InputError(f"rows: {each.lines(table)[0]}. {remedy}")
            if each.field in names + self.target.names and each.column is not None:
                more = f" (likewise in {counted(len(each) - 1, 'more row')})" * (len(each) > 1)
                table.remark(each.field + each.problem, WARNING + each.lines(table, 1)[0] + more)
        return table

    def read(self, rows: Any) -> pd.DataFrame:
        """The site column, and the features by their trained names as numbers, dates or labels."""
        table = rows if isinstance(rows, Table) else self.open(rows)
        site = table.find(self.site_column)
        values = {site: (site.name, site.cells)} if site else {}
        for feature, column in zip(self.features, self._columns(table, "rows"), strict=True):
            values[column] = feature.name, _typed(column, feature)
            if feature.kind == "date" and fold(feature.name) not in self.locale.zones:
                _remark_on_zones(column)
        for feature in self.side_features:
            if side_column := table.find(feature.name):
                values[side_column] = feature.name, _typed(side_column, feature)
        log_remarks(table)
        return pd.DataFrame(
            {name: v.astype(object) if v.dtype.kind == "T" else v for name, v in values.values()}
        )

    def sites(self, frame: pd.DataFrame) -> list[str] | None:
        """Each row's site, or None if the rows have no site column."""
        wanted = [n for n in frame.columns if fold(str(n)) == fold(self.site_column or "\0")]
        column = self._as_table(frame[wanted]).find(self.site_column)
        if column is None:
            return None
        codes, texts = column.distinct
        indices = map(SiteFinder(self.site_names).index, texts)
        names = [self.site_names[i] if i >= 0 else t for i, t in zip(indices, texts, strict=True)]
        return [names[code] for code in codes]

    def encode(self, frame: pd.DataFrame, sites: Sequence[object] = ()) -> "Tensor":
        """`sites` has each row's, whose own categories then count."""
        import torch

        table = self._as_table(frame)
        inputs = self.inputs(table, np.arange(len(table)), "rows")
        owners, names = pd.factorize(pd.Series(sites if self.own else (), dtype=object))
        for index, site in enumerate(names):
            if site in self.own:
                rows = np.flatnonzero(owners == index)
                inputs[rows] = self.with_own(site, table, rows, inputs[rows])
        self.remark_on_new_categories(table)
        log_remarks(table)
        return torch.from_numpy(inputs)

    def side(self, rows: Any, inputs: Sequence[str] = ()) -> "Tensor":
        """The side information in raw rows, as it was in training. Features are not needed.

        The names of the side `inputs`, such as "climate=dry", have the labels that this lacks.
        """
        import torch

        table = self._as_table(rows)
        parts = [np.empty((len(table), 0))]
        for feature in self.side_features:
            column = table.find(feature.name)
            if column is None or pd.isna(values := _typed(column, feature)).any():
                place = "" if column is None else f" in row {pd.isna(values).argmax() + 1}"
                raise InputError(
                    f"side information: no usable {quoted(feature.name)}{place}; a new site needs"
                    f" {listing((feature.name for feature in self.side_features), 40)}"
                )
            if feature.kind == "category":
                start, named = sum(part.shape[1] for part in parts), feature
                if None in feature.categories and inputs:
                    names = inputs[start : start + feature.width]
                    named = replace(feature, categories=[n[len(feature.name) + 1 :] for n in names])
                indices = named.indices(column)
                parts.append(indices[:, None] == np.arange(feature.width))
            else:
                parts.append((column.dates if feature.kind == "date" else values)[:, None])
        return torch.from_numpy(np.hstack(parts))

    def decode(self, outputs: "Tensor") -> pd.DataFrame:
        from elmix.families.registry import FAMILIES  # torch is slow to import

        target = self.target
        family = FAMILIES[target.kind](scale=target.scales, timeline=target.timeline)
        names = self.labels or target.names
        decoded = pd.DataFrame(family.decode(outputs.detach().cpu(), names, target.centres))
        # The probability of True is named as its class is written.
        named = zip(names, target.classes, strict=False)
        return decoded.rename(columns={f"probability_{a}": f"probability_{b}" for a, b in named})

    def inputs(self, table: Table, rows: np.ndarray, setting: str) -> np.ndarray:
        inputs = np.empty((len(rows), self.width), np.float32)
        features = list(zip(self.features, self._columns(table, setting), strict=True))
        start = 0
        # Writing one input into every row is slow, so a few are written apart and then transposed.
        while features:
            count = max(1, int((np.cumsum([f.width for f, _ in features[:_BAND]]) <= _BAND).sum()))
            band, features = features[:count], features[count:]
            start += _write_band(band, rows, inputs[:, start:])
        return inputs

    def weights(self, table: Table, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The last part of a `Pair`, which is nothing if the rows count alike."""
        return (self.weighting.or_ones(table, rows).astype(np.float32),) if self.weighting else ()

    def with_own(self, site: str, table: Table, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Sets, in the `inputs` of those rows, the categories that only this site has."""
        start, own = 0, self.own.get(site, {})
        for feature in self.features if own else ():
            if feature.name in own:
                column = self._column(table, feature, "rows")
                indices = self._labelled(feature, [site]).indices(column)[rows]
                known = np.flatnonzero(indices >= 0)
                inputs[known, start : start + feature.width] = 0  # "01" may have passed for "1"
                inputs[known, start + indices[known]] = 1
            start += feature.width
        return inputs

    def _labelled(self, feature: Feature, sites: Iterable[str]) -> Feature:
        categories = list(feature.categories)
        for site in sites:
            for label, index in self.own[site].get(feature.name, {}).items():
                categories[index] = label
        return replace(feature, categories=categories)

    def remark_on_new_categories(self, table: Table, is_sent: bool = False) -> None:
        """A remark that `is_sent` to rank 0 keeps the values out of its text."""
        for feature in self.features:
            if feature.kind == "category":
                column = self._column(table, feature, "rows")
                codes, labels = column.labels
                unknown = self._labelled(feature, self.own).indices(column) < 0
                if new := [labels[code] for code in np.unique(codes[unknown & (codes >= 0)])]:
                    text = (
                        f"{WARNING}{table.label}: in column {quoted(feature.name)}, values that"
                        " the model has no category for counted as missing"
                    )
                    remark = (text, new[0]) if is_sent else (f"{text}: {listing(new, 5)}", "")
                    table.remark(f"new {feature.name}", *remark)

    def _columns(self, table: Table, setting: str) -> list[Column]:
        required = [feature.name for feature in self.features if feature.name not in self.optional]
        absent = [name for name in required if table.find(name) is None]
        if absent:
            names = [column.name for column in table.columns.values()]
            error = no_such_column(setting, absent[0], table.label, names)
            needed = listing(required, 40)
            also = f"; {listing(absent[1:])} are missing too" if len(absent) > 2 else ""
            raise InputError(f"{error}{also}. The model needs {needed}")
        return [self._column(table, feature, setting) for feature in self.features]

    def _column(self, table: Table, feature: Feature, setting: str) -> Column:
        if feature.name in self.optional and table.find(feature.name) is None:
            text = f"no column {quoted(feature.name)} in {table.label}, so it counts as missing"
            table.remark(f"absent {feature.name}", WARNING + text)
            return empty_column(table, feature.name)
        return table.require(feature.name, setting)

    def _as_table(self, rows: Any) -> Table:
        if isinstance(rows := as_pandas(rows), pd.Series):
            rows = rows.to_dict()
        if isinstance(rows, Mapping) and not any(map(pd.api.types.is_list_like, rows.values())):
            rows = [rows]
        try:
            frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"rows: give a path, a data frame, a list of dicts or a dict of columns ({error})"
            ) from None
        return self.as_trained(table_from_frame(frame, self.read_options))


def _write_band(band: list[tuple[Feature, Column]], rows: np.ndarray, out: np.ndarray) -> int:
    """Fills the first inputs of `out`, and says how many."""
    width = sum(feature.width for feature, _ in band)
    if width > _BAND:  # one column of many categories, which is not worth a copy
        out[:, :width] = 0
        band[0][0].write(band[0][1], rows, out[:, :width].T)
        return width
    by_input, start = np.zeros((width, len(rows)), np.float32), 0
    for feature, column in band:
        feature.write(column, rows, by_input[start : start + feature.width])
        start += feature.width
        heartbeat.beat()
    for row in range(0, len(rows), _BLOCK):
        out[row : row + _BLOCK, :width] = by_input[:, row : row + _BLOCK].T
    return width


def _typed(column: Column, feature: Feature) -> np.ndarray:
    if feature.kind == "number":
        return without_codes(column.numbers, feature.missing_codes)
    if feature.kind == "date":
        return (column.dates * 86_400_000).round().astype("datetime64[ms]")
    codes, labels = column.labels
    return np.array([*labels, None], object)[codes]


def _remark_on_zones(column: Column) -> None:
    if column.table.has_fourth_rules and not np.isnan(column.offsets).all():
        text = (
            f"{WARNING}{column.table.label}: the time zones in column {quoted(column.name)} were"
            " ignored, as the model knows no one zone for it; give the times on the clocks that it"
            " trained on"
        )
        column.table.remark(f"zones {column.name}", text)


def _as_written(classes: list[str]) -> list[str] | list[int]:
    """Labels that are all plain whole numbers come back as numbers."""
    if all(label.removeprefix("-").isdecimal() and str(int(label)) == label for label in classes):
        return [int(label) for label in classes]
    return classes


def log_remarks(table: Table) -> None:
    for remark in table.remarks.values():
        if remark.text.startswith(WARNING):
            logger.warning("%s", remark.with_cell.removeprefix(WARNING))
