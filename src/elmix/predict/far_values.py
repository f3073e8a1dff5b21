"""Values far outside those that a model trained on, judged from what its file holds.

That is no column's least or greatest value, which would be a cell of some site. It is the mean
and the spread, and with `model=tabular` the outer knots. So a few far values among many rows may
be the tail that the training rows had too, and only more or further ones are warned of.
"""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy  # its parts are imported when they are first used

from elmix.config.tuning import tuning_of
from elmix.core.text import counted, quoted
from elmix.tables.features import Feature
from elmix.tasks.site_model import Blueprint

log = logging.getLogger(__name__)

_FAR_FROM_KNOTS = 1.5  # times half the distance between the outer two, from their middle
_FAR_AHEAD = 0.5  # of the training period, beyond its end
_FAR_FROM_MEAN = 5.0  # standard deviations
_CHANCE = 0.01  # the most with which rows like the training rows give so many far values


def warn_of_far_values(
    frame: pd.DataFrame, features: Sequence[Feature], blueprint: Blueprint | None
) -> None:
    """`frame` is as `RowEncoder.read` gives it."""
    knots: dict[int, list[float]] = {}
    for source, start, end, _ in blueprint.pieces if blueprint else ():
        knots.setdefault(source, []).extend((start, end))
    tail = tuning_of(blueprint.version).tail if blueprint else 1.0
    foreseen = _foreseen(blueprint)
    sources = np.cumsum([0, *(feature.width for feature in features)]).tolist()
    for feature, source in zip(features, sources, strict=False):
        if feature.kind == "category":
            continue
        cells = frame[feature.name].dropna()
        values = cells.to_numpy()
        if feature.kind == "date":
            values = values.astype("datetime64[ms]").astype(np.int64) / 86_400_000
        with np.errstate(over="ignore"):
            scores = (values - feature.centre) / feature.scale
        if source in knots:
            low, high = (_unbent(pick(knots[source]), feature) for pick in (min, max))
            reach, far, share = abs(2 * scores - low - high) / (high - low), _FAR_FROM_KNOTS, tail
        else:  # a rare 1 among zeros is many standard deviations away
            is_flag = np.isin(values, (0, 1)) & (0 < feature.centre < 1)
            reach, far, share = abs(scores) * ~is_flag, _FAR_FROM_MEAN, 1.0
        is_later = (scores > 0) & (source in foreseen)
        reach[is_later & (scores <= foreseen.get(source, 0))] = 0
        furthest = np.sort(reach[reach > far])[::-1]
        if not len(furthest):
            continue
        # As in Chebyshev's inequality, the share beyond a reach falls at least as its square.
        expected = len(values) * share / furthest / furthest
        if scipy.special.gammainc(np.arange(len(furthest)) + 1, expected).min() < _CHANCE:
            remedy = "them, or train on newer rows" if is_later[reach.argmax()] else "the units"
            log.warning(
                "in %s, %s is far outside the values that the model trained on: it reaches %s,"
                " and their mean was %s. Expect little of those predictions, and check %s",
                *(counted(len(furthest), "row"), quoted(feature.name)),
                *(_written(value, feature) for value in (values[reach.argmax()], feature.centre)),
                remedy,
            )


def _foreseen(blueprint: Blueprint | None) -> dict[int, float]:
    """By input that moves with time, the latest value that a forecast is expected to meet."""
    if blueprint is None or blueprint.period is None:
        return {}
    first, _, last = blueprint.period
    years = (last + _FAR_AHEAD * (last - first)) / blueprint.times[0][1]
    return {source: pace * years for source, pace in blueprint.times}


def _unbent(knot: float, feature: Feature) -> float:
    """In standard deviations: the reverse of the logarithm in `standardise`."""
    linear = min(abs(knot), feature.linear_up_to)
    return float(np.copysign(linear + np.expm1(abs(knot) - linear), knot))


def _written(value: float, feature: Feature) -> str:
    return str(np.datetime64(int(value // 1), "D")) if feature.kind == "date" else f"{value:g}"
