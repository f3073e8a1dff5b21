"""The columns `survival_365` and the like."""

import logging
from collections.abc import Iterable
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from elmix.core.text import counted
from elmix.errors import InputError
from elmix.families.survival.hazards import survival
from elmix.families.survival.timeline import Timeline

log = logging.getLogger(__name__)


def named_times(at: Any, timeline: Timeline | None) -> dict[str, float]:
    """By the name of its column, each of the times that the user gave."""
    if at is None:
        return {}
    if timeline is None:
        raise InputError("at: it is for a time to an event, and this run had no --event")
    times = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    for time in times:
        if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < inf:
            raise InputError(f"at: give times from 0 on, in the target's units, and not {time!r}")
    if late := [time for time in times if time > timeline.ends[-1]]:
        log.warning(
            "too few rows were followed beyond %g, so the survival to %g takes the hazard to stay"
            " as it was by then",
            *(timeline.ends[-1], late[0]),
        )
    return {f"survival_{np.format_float_positional(t + 0.0, trim='-')}": float(t) for t in times}


def with_survival(
    table: pd.DataFrame, outputs: Tensor, timeline: Timeline, times: dict[str, float]
) -> pd.DataFrame:
    if late := int((table["median"] == inf).sum()):
        log.warning(
            "the median is inf in %s, whose survival stays above a half as far as rows were"
            " followed, which is to %g",
            *(counted(late, "row"), timeline.ends[-1]),
        )
    chances = survival(timeline, outputs.double(), list(times.values())).numpy()
    return table.assign(**dict(zip(times, chances.T, strict=True)))
