"""Writes the file, with no label that only another site has."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import nn

from elmix.core.text import listing
from elmix.errors import InputError
from elmix.export.columns import raw_columns
from elmix.runs.folder import write_atomically
from elmix.tables.encoding import RowEncoder
from elmix.tables.features import Feature
from elmix.tables.read.names import fold
from elmix.tables.schema.hashing import is_hash
from elmix.tasks.task import Task

log = logging.getLogger(__name__)


def write_onnx(
    path: Path,
    model: nn.Module,
    task: Task,
    encoder: RowEncoder,
    site: str | None,
    rows: Any,
    times: Mapping[str, float],
) -> None:
    """`site` is None for the common model."""
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise InputError("exporting needs the onnx extra: pip install onnx onnxruntime")
    from elmix.export.graph import around
    from elmix.export.tracing import Whole, trace

    if path.suffix.lower() != ".onnx" or path.is_dir():
        raise InputError(f"out: name a file that ends in .onnx, not {path}")
    columns = raw_columns(encoder, _own_features(encoder, site, rows))
    about: dict[str, Any] = {"site": site, "target": encoder.target.names}
    about |= {"classes": encoder.labels} if encoder.labels else {}
    for key, by_name in (("units", encoder.locale.units), ("zones", encoder.locale.zones)):
        if found := {c.name: its for c in columns if (its := by_name.get(fold(c.feature.name)))}:
            about[key] = found
    traced = trace(Whole(columns, model, task, encoder.target, times).eval(), columns)
    write_atomically(path, around(traced, columns, encoder.labels, about).SerializeToString())


def _own_features(encoder: RowEncoder, site: str | None, rows: Any) -> list[Feature]:
    """With the labels that the site has, and no hash, against which a guess could be checked."""
    hashed = [f.name for f in encoder.features if any(is_hash(c or "") for c in f.categories)]
    if hashed and site is not None and rows is None:
        log.warning(
            "in %s, this run keeps only a hash of each category that one site alone has, so the"
            " file takes those for unseen ones. To name this site's, give its table with --rows"
            " (in Python, rows=)",
            listing(hashed),
        )
    in_rows, features = {} if rows is None else _labels_in(encoder, site, rows), []
    for feature in encoder.features:
        saved = encoder.own.get(site or "", {}).get(feature.name, {})
        own = in_rows.get(feature.name, {}) | {index: label for label, index in saved.items()}
        labels = [
            own.get(index) if label is None or is_hash(label) else label
            for index, label in enumerate(feature.categories)
        ]
        features.append(replace(feature, categories=labels))
    return features


def _labels_in(encoder: RowEncoder, site: str | None, rows: Any) -> dict[str, dict[int, str]]:
    """By column and index, those of the site's rows."""
    if site is None:
        raise InputError("rows: they name a site's own categories, so choose the site with --site")
    table = encoder.open(rows)
    sites = encoder.sites(encoder.read(table)) or [site] * len(table)
    if not (own := [row for row, name in enumerate(sites) if name == site]):
        raise InputError(f"rows: {table.label} has no row of site {listing([site])}")
    found = {}
    for feature in encoder.features:
        if feature.kind == "category" and (column := table.find(feature.name)):
            codes, labels = column.labels
            pairs = zip(feature.indices(column)[own].tolist(), codes[own].tolist(), strict=True)
            found[feature.name] = {index: labels[code] for index, code in pairs if index >= 0}
    return found
