"""Scores that allow for right censoring. They take it to be unrelated to the risk within a site."""

from dataclasses import dataclass

import numpy as np

from elmix.families.clusters import Clusters
from elmix.families.estimates import FEWEST_CASES, Estimate, wilson

LEAST_FOLLOWED = 0.2  # the chance of being uncensored, below which a time has no Brier score


@dataclass(frozen=True)
class Observed:
    """One site's rows."""

    time: np.ndarray
    event: np.ndarray  # bool
    weight: np.ndarray

    def kaplan_meier(self, times: np.ndarray) -> np.ndarray:
        """The chance of no event up to each of those times."""
        steps, at_risk, events, _ = self._table()
        return np.append(1, (1 - events / at_risk).cumprod())[steps.searchsorted(times, "right")]

    def followed(self, times: np.ndarray) -> np.ndarray:
        """The chance of not being censored before each. At one time, the events come first."""
        steps, at_risk, events, censored = self._table()
        lost = np.divide(censored, at_risk - events, np.zeros(len(steps)), where=censored > 0)
        return np.append(1, (1 - lost).clip(0).cumprod())[steps.searchsorted(times)]

    def brier_weights(
        self, times: np.ndarray, site: "Observed | None" = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two (rows, times): whether the row survived to the time, and the weight of that miss.

        A row whose state is known stands for those like it that were censored (Graf et al., 1999).
        The weights make a mean over the times at which enough rows are still followed. If these
        are only some of a `site`'s rows, the censoring is judged by all of them.
        """
        site = site or self
        time, followed = self.time[:, None], site.followed(times)
        failed, is_scored = self.event[:, None] & (time <= times), followed >= LEAST_FOLLOWED
        chance = np.where(failed, site.followed(self.time)[:, None], followed)
        is_known = (failed | (time >= times)) & is_scored
        return ~failed, is_known / chance.clip(LEAST_FOLLOWED) / max(is_scored.sum(), 1)

    def pairs(self, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each row, the weight of its pairs that the risk puts in the right order, and of all.

        As in Harrell's concordance, a pair counts if it is known whose event came first, and equal
        risks are half right. Each pair is counted at both of its rows.
        """
        order = 2 * np.unique(self.time, return_inverse=True)[1] + ~self.event
        rank, cases = np.unique(risk, return_inverse=True)[1], self.weight * self.event
        as_first = _later_and_lower(order, rank, self.weight)
        as_second = _later_and_lower(order.max() - order, rank.max() - rank, cases)
        right, whole = cases * as_first + self.weight * as_second
        return right, whole

    def _table(self) -> tuple[np.ndarray, ...]:
        """Each distinct time, and the weight that is at risk, has an event and is censored then."""
        steps, index = np.unique(self.time, return_inverse=True)
        events, censored = (np.bincount(index, self.weight * n) for n in (self.event, ~self.event))
        return steps, (events + censored)[::-1].cumsum()[::-1], events, censored


def _later_and_lower(order: np.ndarray, rank: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(2, rows): the weight of the rows later in `order` that have a lower rank, and of them all.

    Two rows meet once, at the highest bit in which their orders differ. So it takes n log² n steps.
    """
    found, ranks = np.zeros((2, len(order))), rank.max() + 1
    for bit in range(int(order.max()).bit_length()):
        is_later, block = (order >> bit) % 2 > 0, (order >> bit + 1) * ranks
        keys = (block + rank)[is_later]
        by_key = keys.argsort()
        keys, below = keys[by_key], np.append(0, weight[is_later][by_key].cumsum())
        start, own = block[~is_later], rank[~is_later]
        first, low, high, last = (
            below[keys.searchsorted(start + n)] for n in (0, own, own + 1, ranks)
        )
        found[:, ~is_later] += (low + high) / 2 - first, last - first
    return found


def concordance(
    right: np.ndarray, whole: np.ndarray, events: int, clusters: Clusters
) -> Estimate | None:
    """From `Observed.pairs`, with the variance of a U-statistic."""
    if events < FEWEST_CASES or not whole.sum():
        return None
    value = float(np.clip(right.sum() / whole.sum(), 0, 1))
    pulls = 2 * (right - value * whole) / whole.sum()
    variance = pulls @ pulls * clusters.unweighted.inflation(pulls)
    # A few events that all rank well look steadier than they are. One's rank varies by 1/12.
    return wilson(value, np.clip(value * (1 - value) / max(variance, 1e-20), 1, 3 * events))


def observed_over_expected(
    happened: np.ndarray, expected: np.ndarray, clusters: Clusters
) -> Estimate | None:
    """Of the events, from each row's. The interval is for the logarithm of the ratio."""
    if (
        min(happened.sum(), expected.sum()) < 1
        or max(happened.sum(), expected.sum()) < FEWEST_CASES
    ):
        return None
    weights = clusters.relative(len(happened))
    ratio = weights @ happened / (weights @ expected)
    pulls = weights * (happened - ratio * expected) / (weights @ happened)
    reach = np.exp(1.96 * np.sqrt(pulls @ pulls * clusters.unweighted.inflation(pulls)))
    return Estimate(ratio, ratio / reach, ratio * reach)
