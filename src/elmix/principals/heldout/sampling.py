"""Which held-out rows are used in a round: the next few of each site, in a seeded order."""

from functools import lru_cache

import numpy as np

from elmix.core.seeds import derive_seed
from elmix.principals.heldout.statistics import Indices

# Sums over fewer rows than this would be little else than the rows, so a site sends none.
FEWEST_SENT = 3


def next_rows(site: int, count: int, turn: int, most: int, seed: int) -> Indices:
    if count <= most:
        return np.arange(count)
    return _order(site, count, seed).take(np.arange(turn * most, (turn + 1) * most), mode="wrap")


@lru_cache(maxsize=1024)
def _order(site: int, count: int, seed: int) -> Indices:
    return np.random.default_rng(derive_seed(seed, "held-out order", site)).permutation(count)
