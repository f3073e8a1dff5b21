"""The scores of a finished run's predictions, for each site and for all rows together."""

from collections.abc import Mapping, Sequence
from math import nan

import numpy as np
import pandas as pd
from torch import Tensor

from elmix.core.text import in_order
from elmix.families.base import Family
from elmix.families.clusters import Clusters
from elmix.families.estimates import FEWEST_ROWS

ALL_ROWS = ""  # in place of a site's name, which is never empty


def score_by_site(
    family: Family,
    predictions: Tensor,
    targets: Tensor,
    sites: Sequence[str],
    names: Sequence[str],
    keys: Mapping[str, np.ndarray] | None = None,
    weights: np.ndarray | None = None,
) -> pd.DataFrame:
    """`sites` has each row's, and `names` are those of the targets or classes.

    `keys` has, by the name of a column, a number for each row that is equal within a group.
    """
    keys = keys or {}
    clusters = Clusters(list(keys.values()), weights)
    order = in_order(set(sites))
    indices = pd.Index(order).get_indexer(pd.Index(sites))
    groups = {site: np.flatnonzero(indices == n) for n, site in enumerate(order)}
    lines = []
    for site, rows in (groups | {ALL_ROWS: np.arange(len(sites))}).items():
        own, its = predictions[rows], clusters[rows]
        is_one = its.are_one
        is_scored = len(rows) >= FEWEST_ROWS and bool(own.isfinite().all())
        for score in family.scores(own.nan_to_num(0, 0, 0), targets[rows], indices[rows], its):
            of = "" if score.of is None else names[score.of]
            value, *ends = score.estimate if is_scored and score.estimate else (nan, nan, nan)
            lines.append((site, len(rows), score.name, of, value, *([nan] * 2 if is_one else ends)))
    scores = pd.DataFrame(lines, columns=["site", "rows", "score", "of", "value", "low", "high"])
    scores.attrs["grouped_by"] = list(keys)
    return scores
