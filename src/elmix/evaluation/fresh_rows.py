"""The scores of a finished run's predictions, for each site and for all rows together."""

from collections.abc import Sequence
from math import nan

import numpy as np
import pandas as pd
from torch import Tensor

from elmix.core.text import in_order
from elmix.families.base import Family
from elmix.families.estimates import FEWEST_ROWS

ALL_ROWS = ""  # in place of a site's name, which is never empty


def score_by_site(
    family: Family, predictions: Tensor, targets: Tensor, sites: Sequence[str], names: Sequence[str]
) -> pd.DataFrame:
    """`sites` has each row's, and `names` are those of the targets or classes."""
    order = in_order(set(sites))
    indices = pd.Index(order).get_indexer(pd.Index(sites))
    groups = {site: np.flatnonzero(indices == n) for n, site in enumerate(order)}
    lines = []
    for site, rows in (groups | {ALL_ROWS: np.arange(len(sites))}).items():
        own = predictions[rows]
        is_scored = len(rows) >= FEWEST_ROWS and bool(own.isfinite().all())
        for score in family.scores(own.nan_to_num(0, 0, 0), targets[rows], indices[rows]):
            of = "" if score.of is None else names[score.of]
            estimate = score.estimate if is_scored else None
            lines.append((site, len(rows), score.name, of, *(estimate or (nan, nan, nan))))
    return pd.DataFrame(lines, columns=["site", "rows", "score", "of", "value", "low", "high"])
