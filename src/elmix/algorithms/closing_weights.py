"""Weighing each site's models after more and more closing steps, by their held-out loss."""

from collections.abc import Sequence

import numpy as np

from elmix.el.arrays import Array
from elmix.principals.evidence import LARGEST
from elmix.principals.heldout.statistics import TINY, Indices, winsorised

# Fine-tuning ends when, twice in a row, no site gives the new checkpoint more weight than this.
NEGLIGIBLE = 0.02
# The weight of all sites' rows, each over the square root of their number, against a site's own.
POOL = 1.5
# Cross-entropy also falls as a model merely grows surer, so a checkpoint must gain this many nats.
HURDLE = 0.4


def checkpoint_steps(most: int) -> list[int]:
    """Step counts that double up to `most`."""
    return [most >> halvings for halvings in reversed(range(max(most.bit_length() - 1, 1)))]


class CheckpointWeights:
    """Weights are found one at a time, so that a site keeps only a running mean of models."""

    def __init__(
        self, losses: Sequence[float | None], rows: Indices, trust: Array, in_nats: bool
    ) -> None:
        """`losses` are each site's mean before any step, on its number of `rows`."""
        self._rows, self._in_nats = rows, in_nats
        self._votes = trust * (rows > 0)
        self._last = _as_array(losses)
        self._own = np.zeros(len(rows))  # nats lost since the aggregate
        self._all = 0.0  # the same, for the sites together
        self._log_total = np.zeros(len(rows))
        self._idle = 0

    def add(self, losses: Sequence[float | None]) -> tuple[Array, bool]:
        """Each site's weight on this checkpoint against all before it, and whether to go on."""
        now = _as_array(losses)
        known = np.isfinite(now) & np.isfinite(self._last)
        change = np.zeros(len(now))
        if known.any():
            change[known] = self._rows[known] * self._nats(self._last[known], now[known])
        self._last = np.where(known, now, self._last)
        self._own += change + HURDLE * self._in_nats
        # A site has too few rows to choose alone, and none may choose for all.
        most = winsorised(self._rows[self._rows > 0].astype(float)).max(initial=0)
        bound = np.maximum(self._rows.clip(max=most) / 2, 1)
        changes = self._votes * bound * np.tanh(change / bound)
        self._all += POOL * changes.sum() / np.sqrt(max(self._votes.sum(), 1))
        log_weight = np.where(known | (self._rows == 0), -self._own - self._all, -np.inf)
        self._log_total = np.logaddexp(self._log_total, log_weight)
        shares = np.exp(log_weight - self._log_total)
        self._idle = self._idle + 1 if shares.max() < NEGLIGIBLE else 0
        return shares, self._idle < 2

    def _nats(self, before: Array, after: Array) -> Array:
        """The change in a row's negative log-likelihood. Other losses count as variances."""
        if self._in_nats:
            return after - before
        return (after - before) / (np.abs(before) + np.abs(after) + TINY)


def _as_array(losses: Sequence[float | None]) -> Array:
    """NaN stands for a loss that is missing or absurd."""
    values = np.array(losses, dtype=np.float64)
    return np.where(np.abs(values) < LARGEST, values, np.nan)
