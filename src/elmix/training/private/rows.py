"""A rank's own rows, read at home. What becomes of a row never depends on the other rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from elmix.config.tables import TableOptions
from elmix.core.seeds import derive_seed
from elmix.private.outline import Outline, SiteRows
from elmix.tables.encoding import RowEncoder
from elmix.tables.read.table import Table


@dataclass(frozen=True)
class OwnRows:
    """Those of one site that have a target."""

    name: str
    rows: SiteRows
    is_test: np.ndarray  # by a hash, so the common model never learns from these
    times: np.ndarray | None  # with `data.time`, by which the site then chooses its test rows

    def where(self, chosen: np.ndarray) -> SiteRows:
        rows, kept = self.rows, torch.from_numpy(chosen)
        groups = None if rows.groups is None else rows.groups[kept]
        return SiteRows(rows.site, rows.x[kept], rows.y[kept], groups)


def outline_of(encoder: RowEncoder, sites: int) -> Outline:
    """The schema's encoder keeps every number within ±1."""
    numbers, categories = list[int](), 0
    for feature, span in zip(encoder.features, encoder.spans.values(), strict=True):
        if feature.kind == "category":
            categories += 1
        else:
            numbers += range(span.start, span.stop - feature.flag_missing)
    targets = [[-1.0, 1.0] for _ in encoder.target.scales]
    ranges, classes = [[-1.0, 1.0] for _ in numbers], len(encoder.target.classes)
    return Outline(encoder.width, numbers, ranges, categories, targets, classes, sites)


def encode_site(
    name: str, table: Table, rows: np.ndarray, encoder: RowEncoder, options: TableOptions, seed: int
) -> OwnRows:
    y = encoder.target.encode(table, rows)
    has_target = y >= 0 if encoder.target.classes else np.isfinite(y).all(1)
    rows, y = rows[has_target], y[has_target]
    x = encoder.inputs(table, rows, "data.path")
    labels, groups, times = np.full(len(rows), "", object), None, None
    if options.group:
        codes, texts = table.require(options.group, "data.group").distinct
        labels = np.array([_identifier(text, table) for text in texts], object)[codes[rows]]
    keys, is_lone = pd.util.hash_array(labels), labels == ""
    keys[is_lone] = _row_keys(name, x[is_lone], y[is_lone])
    if options.group:
        groups = torch.from_numpy((keys >> np.uint64(1)).astype(np.int64))
    coins = pd.util.hash_array(keys ^ np.uint64(derive_seed(seed, "split"))) / 2.0**64
    is_test = coins < options.test_share
    if options.time:  # which rows are the latest depends on the others, so none is held back
        column = table.require(options.time, "data.time")
        times = (column.dates if encoder.split.is_date else column.numbers)[rows]
        is_test[:] = False
    own = SiteRows(encoder.site_names.index(name), torch.from_numpy(x), torch.from_numpy(y), groups)
    return OwnRows(name, own, is_test, times)


def _identifier(text: str, table: Table) -> str:
    """ "007" is "7", and "p1" is "P1". Empty for a row that has none, and is a unit by itself."""
    text = text.casefold()
    return "" if text in table.markers else text.lstrip("0").removesuffix(".0") or "0"


def _row_keys(site: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Equal rows are numbered, so they too are split. One more of them adds just one key."""
    values = pd.DataFrame(np.column_stack([x, y]))
    hashes = pd.util.hash_pandas_object(values, index=False)
    numbered = pd.DataFrame({"row": hashes, "copy": hashes.groupby(hashes).cumcount(), "at": site})
    return pd.util.hash_pandas_object(numbered, index=False).to_numpy()
