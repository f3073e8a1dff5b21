"""Sites that share most of a relation, but differ much in their level and in one slope."""

import numpy as np
import pandas as pd

from elmix.commands.compose import compose_config
from elmix.distributed.group import Group
from elmix.training.loop import Training

NOISE = 0.3
QUICK = ["experiment=auto", "data=table", "data.target=y", "model.width=8", "device=cpu"]


def sloped(rows, seed, sites=range(4), change=0.0):
    """`rows` of each site. `change`, for all or for each of them, adds to the slope of v."""
    generator, site = np.random.default_rng(seed), np.repeat(sites, rows)
    u, v, w, noise = generator.normal(size=(4, len(site)))
    slope = 1 + np.repeat(np.broadcast_to(change, len(sites)), rows)
    y = 2 * u + slope * v + (site - 1.5) * (2 + w) + NOISE * noise
    return pd.DataFrame({"site": [f"s{n}" for n in site], "u": u, "v": v, "w": w, "y": y})


def training_on(path, *settings, group=None):
    keys = [*QUICK, f"data.path={path}", "data.site=site", "measure_alone=false", *settings]
    return Training(compose_config(keys), group or Group())
