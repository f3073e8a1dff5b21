"""Which agents to distrust. Being unlike the others is not enough: the kernel deals with that."""

import numpy as np

from elmix.el.arrays import Array
from elmix.el.kernels import kernel_matrix
from elmix.principals.base import Setting
from elmix.principals.heldout.reports import Reports
from elmix.principals.heldout.statistics import (
    RATE,
    TINY,
    Average,
    Indices,
    Mask,
    median,
    ramp,
    weighted_median,
    winsorised,
)

LEAST = 1e-4
# The part of the way to a round's verdict that trust moves.
FALL, RISE = 0.5, 0.2


class Trust:
    """Tables have a column for each site's rows, and a last one for rows with no site."""

    def __init__(self, setting: Setting, rows: Indices) -> None:
        k = len(setting.sizes)
        self._classes = setting.task.family.categorical
        self._rows = rows
        self._outputs = setting.task.outputs
        self._nearness = np.c_[_nearness(setting) * (1 - np.eye(k)), np.ones(k)]
        self._home = np.where(self._rows[:k] > 0, np.arange(k), k)
        self.distances = Average.empty(k, k)
        self.covariance = Average.empty(k, k + 1)  # of an agent's predictions with the labels
        self.variance = Average.empty(k, k + 1)  # of the predictions
        self.labels = Average.empty(3, k + 1)  # their variance; degrees of freedom; rows
        self.excess = Average.empty(k, k + 1)  # loss over the median agent's, in nats
        self.verdicts = np.ones((2, k))

    @property
    def sound(self) -> Array:
        """Near 0 for an agent whose updates are broken."""
        return self.verdicts[0]

    @property
    def credible(self) -> Array:
        """Near 0 for a site whose labels are wrong."""
        return self.verdicts[1]

    @property
    def correlation(self) -> Array:
        """Of each agent's predictions with each site's labels."""
        return self.covariance.value / np.sqrt(self.variance.value * self.labels.value[0] + TINY**2)

    def update(self, reports: Reports, healthy: Mask) -> None:
        if healthy.sum() > 1:
            self.distances.add(_distances(reports, healthy), healthy[:, None] & healthy)
        self._observe(reports, healthy[:, None])
        if healthy.sum() > 2:  # of two that disagree, neither is the odd one
            change = self._judge(healthy) - self.verdicts
            change *= healthy * np.where(change < 0, FALL, RISE)
            self.verdicts = np.maximum(self.verdicts + change, LEAST)

    def _observe(self, reports: Reports, known: Mask) -> None:
        sites, rows, spread = reports.sites, reports.rows, reports.label_variance
        self.covariance.add(reports.covariance, known, sites)
        self.variance.add(reports.variance, known, sites)
        self.excess.add(reports.excess.clip(-10, 10), known, sites)
        freedom = 1.0 * (spread > TINY)
        if self._classes:  # a row says as much as there are classes in play at its site, less one
            freedom = rows / np.maximum(rows - spread, rows / self._outputs) - 1
        self.labels.add(np.stack([spread, freedom, rows]), columns=sites)

    def _judge(self, healthy: Mask) -> Array:
        """This round's verdicts. Each test needs an agent, or its labels, to stand out clearly."""
        k = len(healthy)
        apart = _middle_among(self.distances.value, healthy)
        # Broken: far from the others or worse at most sites, and worse even at its own.
        at_home = self.excess.value[np.arange(k), self._home]
        everywhere = _middle_among(self.excess.value, self._rows > 0)
        worse = ramp(everywhere, 1, 3)
        if not self._classes:  # noisy targets also make an agent a little worse everywhere
            worse *= ramp(at_home, 4, 7)
        broken = np.maximum(ramp(apart, 2.5, 4.5), worse) * ramp(at_home, 1, 3)

        (_, freedom, counts), correlation = self.labels.value, self.correlation
        rows = np.minimum(self._rows, counts * np.minimum(self.labels.seen[0], 1 / RATE))
        evidence = freedom * np.maximum(rows - 2, 0)  # 1 / variance of a correlation near 0
        votes = self._nearness * evidence * np.append(self.credible, 1)
        votes[:, :k] = winsorised(votes[:, :k])  # so that no site has a majority
        abroad = weighted_median(correlation, votes)
        usual = float(median(abroad[healthy]))
        if usual <= 0:
            return np.stack([1 - broken, np.ones(k)])

        # Contrary: worse than chance at nearby sites, where the usual agent does well.
        # Wrong labels give −1 / (classes − 1) of the usual correlation, and an unrelated task 0.
        # With many classes the two cannot be told apart, and both are distrusted.
        wrong = -1 / max(float(median(freedom[self._rows > 0])), 1)
        line = max(wrong / 2, wrong + 0.15)
        contrary = 1 - ramp(abroad / usual, line, line + 0.2)
        contrary *= ramp((usual - abroad) * np.sqrt(votes.sum(1)), 3, 5) * ramp(apart, 1.4, 2)
        # Where agents differ widely in how they do elsewhere, there is no norm to contradict.
        scatter = 1.5 * median(np.abs(abroad[healthy] - usual))
        contrary *= ramp(usual / (scatter + TINY), 1.3, 2)
        if self._classes and contrary.any():
            contrary *= 1 - self._own_convention(correlation, usual, healthy)

        # Noise: neither the site's own agent nor those nearby can predict its labels.
        best = np.diag(correlation).copy()
        poor = np.flatnonzero(best < usual / 2)
        visitors = weighted_median(correlation.T[poor], self._nearness[poor, :k] * healthy)
        best[poor] = np.maximum(visitors, best[poor])
        shortfall = (usual / 2 - best) * np.sqrt(evidence[:k])
        return 1 - np.stack([broken, np.maximum(contrary, ramp(shortfall, 1.5, 2.5))])

    def _own_convention(self, correlation: Array, usual: float, healthy: Mask) -> Array:
        """Near 1 for an agent in a group that labels alike, where the rest are divided too."""
        k = len(healthy)
        at_home = max(float(median(correlation[np.arange(k), self._home][healthy])), TINY)
        peers = np.sort(correlation[:, :k] * (1 - np.eye(k)), axis=1)[:, -max(2, k // 8)]
        divided = 1 - ramp(np.array(usual / at_home), 0.75, 0.9)
        return divided * ramp(peers / at_home, 0.6, 0.8)


def _nearness(setting: Setting) -> Array:
    """The narrowest kernel under which most sites count as near each other."""
    k = len(setting.sizes)
    if setting.side is not None:
        for width in (1, 2, 4, 8):
            near = kernel_matrix(setting.side, "gaussian", "auto", width).numpy()
            if np.median(near) >= 0.4:
                return near
    return np.ones((k, k))


def _distances(reports: Reports, healthy: Mask) -> Array:
    """Squared distances between the agents' predictions, in units of the usual one.

    The sites are dealt into three groups, and the middle of the three results is taken. So one
    site cannot move a distance beyond what the other two groups found.
    """
    # Each holder counts alike, however much the agents differ on its rows. That is measured from
    # the mean of the better half, which a broken agent cannot move.
    sizes = np.einsum("gjd,gjd->jg", reports.errors, reports.errors)
    better = ((sizes <= median(sizes[healthy])) & healthy[:, None]).T[:, None]  # (holders, 1, k)
    apart = reports.errors - better / better.sum(2, keepdims=True) @ reports.errors
    apart /= np.sqrt(median(np.einsum("gjd,gjd->jg", apart, apart)[healthy]) + TINY)[:, None, None]
    named = np.flatnonzero(reports.sites >= 0)
    count = 3 if len(named) >= 3 else 1
    results = []
    for group in range(count):
        holders = [*np.flatnonzero(reports.sites < 0), *named[group::count]]
        points = np.concatenate([apart[holder] for holder in holders], 1)
        lengths = np.vecdot(points, points)
        squares = points @ points.T  # the rest is in place, since this is k × k
        squares *= -2
        squares += lengths[:, None]
        squares += lengths
        np.fill_diagonal(squares, 0)
        usual = np.maximum(median(_middle_among(squares, healthy)[healthy]), 0)
        squares *= 1 / (usual + TINY)
        results.append(squares.clip(0, 100, out=squares))
    return results[0] if count == 1 else _middle(*results)


def _middle(first: Array, second: Array, third: Array) -> Array:
    """Overwrites its arguments."""
    np.minimum(third, np.maximum(first, second), out=third)
    return np.maximum(third, np.minimum(first, second, out=first), out=third)


def _middle_among(values: Array, columns: Mask) -> Array:
    """Each row's median over those columns. Of two in the middle, it is the larger."""
    chosen, half = values.compress(columns, 1), columns.sum() // 2
    chosen.partition(half)
    return chosen[:, half].copy()
