"""The body's rows of P. Sites may share features although their labels mean different things."""

import numpy as np

from elmix.el.arrays import Array
from elmix.principals.base import Setting
from elmix.principals.heldout.reports import CLASS_PRECISION, Reports
from elmix.principals.heldout.statistics import TINY, Average, Mask, median, ramp

# Each pair is a ramp. Shares are of the figure that a site's own mixture has.
# Bodies are shared where the agents that P passes over have this share of the alignment...
RIGHT_FEATURES = (0.8, 0.9)
# ...and the mean agent has no more than this share of the correlation with the labels. Beyond it,
# P serves both parts, and a few sites with wrong labels are no reason to share.
RIGHT_LABELS = (0.55, 0.7)
# The share of the alignment at which a site then takes an agent's body.
USEFUL = (0.6, 0.9)
# Below this alignment of the site's own mixture, its rows cannot tell, and the body follows P.
TELLING = (0.1, 0.3)
# The correlations with its own site's labels at which an agent's body is on offer.
AT_HOME = (0.0, 0.2)
# Labels are skewed where two of a site's rows have one class this many times as often as by chance.
SKEWED = (2.0, 3.0)
# The part of the naive guess's error that the agents passed over must then remove together.
SKILL = (0.0, 0.1)


class Body:
    def __init__(self, setting: Setting) -> None:
        self._sizes = setting.sizes.double().numpy()
        self._classes = setting.task.outputs
        self.alignment = Average.empty(len(self._sizes), len(self._sizes))  # (agents, sites)

    def weights(
        self, reports: Reports | None, p: Array, allowed: Array, active: Mask, correlation: Array
    ) -> Array | None:
        """For each site, the mean of the agents whose features suit its rows. None for P itself."""
        offered = self._sizes * active
        if reports:
            varied = np.flatnonzero((reports.sites >= 0) & (reports.label_variance > TINY))
            sites = reports.sites[varied]
            self.alignment.add(reports.alignment[:, varied], active[:, None], sites)
            # Alignment is blind to a reversed model, and trust is slow. Its own site tells at once.
            spread = np.sqrt(reports.variance[sites, varied] * reports.label_variance[varied])
            offered[sites] *= ramp(reports.covariance[sites, varied] / (spread + TINY), *AT_HOME)
        mean = _normalised(allowed * offered + TINY * p)
        passed_over = _normalised((mean - p).clip(min=0) + TINY * p)
        rows = self._by_alignment(p, mean, passed_over, correlation)
        if reports and (skewed := self._skewed(reports, passed_over)):
            return rows + skewed * (mean - rows)
        return None if rows is p else rows

    def _by_alignment(self, p: Array, mean: Array, passed_over: Array, correlation: Array) -> Array:
        sure = ramp((p * self.alignment.value.T).sum(1), *TELLING)
        if not sure.any():
            return p
        features, labels = (_shares(table.T, p) for table in (self.alignment.value, correlation))
        # One site's few rows would let in strangers by chance, so all decide whether to share.
        fit = median((passed_over * features).sum(1)[sure > 0])
        agreement = median((mean * labels).sum(1)[sure > 0])
        shared = ramp(fit, *RIGHT_FEATURES) * (1 - ramp(agreement, *RIGHT_LABELS))
        if not shared:
            return p
        rows = _normalised(ramp(features, *USEFUL) * mean + TINY * p)
        return p + shared * sure[:, None] * (rows - p)

    def _skewed(self, reports: Reports, passed_over: Array) -> float:
        """Near 1 if P passes agents over only because they saw other classes.

        Their heads cannot show their features one by one, but between them they know every class.
        """
        judged = (reports.sites >= 0) & (reports.rows > 1) & (reports.label_variance > TINY)
        if not judged.any():
            return 0.0
        naive = reports.label_variance[judged]
        same_class = 1 - naive / (reports.rows[judged] - 1)
        errors = passed_over[reports.sites[judged], None] @ reports.errors[judged]
        skill = 1 - (errors**2).sum((1, 2)) / (CLASS_PRECISION * naive)
        return float(
            ramp(median(same_class) * self._classes, *SKEWED) * ramp(median(skill), *SKILL)
        )


def _shares(table: Array, p: Array) -> Array:
    return table / np.maximum((p * table).sum(1, keepdims=True), TINY)


def _normalised(rows: Array) -> Array:
    return rows / rows.sum(1, keepdims=True)
