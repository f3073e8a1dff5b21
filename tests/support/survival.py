"""Times to an event with a known hazard."""

import numpy as np
import pandas as pd

SHAPES = {"a": 0.6, "b": 1.0, "c": 1.0, "d": 2.0}  # of each site's Weibull baseline


def true_survival(rows, time):
    return np.exp(-((time / 400) ** rows.site.map(SHAPES)) * np.exp(rows.x - (rows.arm == "new")))


def followed(count, seed=0):
    """About half of the rows are censored. The column "noise" says nothing."""
    draw = np.random.default_rng(seed)
    rows = pd.DataFrame({"site": np.resize([*SHAPES], count), "x": draw.normal(size=count)})
    rows = rows.assign(arm=draw.choice(["old", "new"], count), noise=draw.normal(size=count))
    hazard = draw.exponential(size=count) / np.exp(rows.x - (rows.arm == "new"))
    time, end = 400 * hazard ** (1 / rows.site.map(SHAPES)), draw.uniform(0, 1200, count)
    return rows.assign(days=np.minimum(time, end), died=(time <= end).astype(int))
