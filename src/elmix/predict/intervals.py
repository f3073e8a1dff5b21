"""The columns `lower` and `upper`."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from elmix.core.text import counted
from elmix.errors import InputError
from elmix.runs.intervals import Spread
from elmix.runs.model_files import Header

log = logging.getLogger(__name__)

_NEW_SITE = "the trained sites' errors do not tell those at a site that never trained"


def require_intervals(header: Header) -> None:
    if header.task.family.categorical:
        raise InputError("interval: it is for numbers, and classes have their probabilities")
    if header.task.timeline:
        raise InputError("interval: it is for numbers. For a time to an event, use --at")
    if header.encoding is None:
        raise InputError("interval: only `elmix fit` measures the errors that it needs")


def with_intervals(
    table: pd.DataFrame,
    coverage: float,
    inputs: np.ndarray,
    outputs: np.ndarray,
    headers: Sequence[tuple[Header, list[int]]],
) -> pd.DataFrame:
    """`headers` has each trained site's, with its rows. Any other rows are of new sites."""
    reach = np.full(outputs.shape, np.nan)
    for header, rows in headers:
        scales = header.task.target_scale or ()
        for n, (spread, scale) in enumerate(zip(_spreads(header, coverage), scales, strict=True)):
            reach[rows, n] = scale * spread.reach(inputs[rows], outputs[rows, n], coverage)
    if new := len(table) - sum(len(rows) for _, rows in headers):
        if not headers:
            raise InputError(
                f"interval: {_NEW_SITE}. Fit with some of its rows, or measure its error with"
                " `elmix evaluate`"
            )
        log.warning("%s no interval, because %s", counted(new, "row has", "rows have"), _NEW_SITE)
    columns: dict[str, pd.Series] = {}
    for name, own in zip(table.columns, reach.T, strict=True):
        lower, upper = (name.replace("prediction", end, 1) for end in ("lower", "upper"))
        columns |= {name: table[name], lower: table[name] - own, upper: table[name] + own}
    return pd.DataFrame(columns)


def _spreads(header: Header, coverage: float) -> list[Spread]:
    if not header.intervals:
        raise InputError(
            f'interval: the model of site "{header.site}" has no record of its errors. Only a'
            " finished `elmix fit` without --epsilon keeps one, and not in earlier releases, so"
            " fit again"
        )
    if coverage > (most := min(spread.quantiles[-1][0] for spread in header.intervals)):
        raise InputError(f"interval: the run had only enough rows for a coverage up to {most:g}")
    return header.intervals
