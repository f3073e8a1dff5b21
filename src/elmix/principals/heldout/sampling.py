"""Which held-out rows are used in a round: the next few of each site, in a seeded order."""

from functools import lru_cache

import numpy as np

from elmix.core.seeds import derive_seed
from elmix.principals.heldout.statistics import Indices

# With more sites than this, they take turns.
SITES_A_ROUND = 48
# Rows that name no site get the allowance of this many sites, at most.
NAMELESS_SHARES = 16
# Sums over fewer rows than this would be little else than the rows, so a site sends none.
FEWEST_SENT = 3


class RowSampler:
    """For the rows that the principal holds. It picks those that their sites would pick."""

    def __init__(self, sites: Indices, agents: int, rows_per_site: int, seed: int) -> None:
        self._counts = tuple(np.bincount(sites[sites >= 0], minlength=agents).tolist())
        ends = np.cumsum([(sites < 0).sum(), *self._counts[:-1]])
        self._nameless, *self._named = np.split(sites.argsort(kind="stable"), ends)
        self._each, self._seed = rows_per_site, seed

    def rows(self, round: int) -> Indices:
        parts = [
            self._named[site][next_rows(site, self._counts[site], turn, self._each, self._seed)]
            for site, turn in turns(round, self._counts, 1, self._seed).items()
        ]
        most = self._each * min(len(self._counts), NAMELESS_SHARES)
        nameless = next_rows(-1, len(self._nameless), round - 1, most, self._seed)
        return np.concatenate([*parts, self._nameless[nameless]])


@lru_cache(maxsize=2)  # every site that a rank hosts asks the same
def turns(round: int, counts: tuple[int, ...], fewest: int, seed: int) -> dict[int, int]:
    """The sites whose turn it is, and how many turns each has had before."""
    generator = np.random.default_rng(derive_seed(seed, "turns"))
    order = generator.permutation(np.flatnonzero(np.array(counts) >= fewest)).tolist()
    each = min(len(order), SITES_A_ROUND)
    places = range((round - 1) * each, round * each)
    return {order[place % len(order)]: place // len(order) for place in places}


def next_rows(site: int, count: int, turn: int, most: int, seed: int) -> Indices:
    if count <= most:
        return np.arange(count)
    return _order(site, count, seed).take(np.arange(turn * most, (turn + 1) * most), mode="wrap")


@lru_cache(maxsize=1024)
def _order(site: int, count: int, seed: int) -> Indices:
    return np.random.default_rng(derive_seed(seed, "held-out order", site)).permutation(count)
