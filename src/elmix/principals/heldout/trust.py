"""Which agents to distrust. Being unlike the others is not enough: the shares deal with that."""

import numpy as np

from elmix.el.arrays import Array
from elmix.principals.evidence import HeldoutSummary
from elmix.principals.heldout.statistics import (
    FALL,
    RATE,
    RISE,
    TINY,
    Average,
    Indices,
    Mask,
    median,
    precision,
    ramp,
)
from elmix.principals.heldout.summary import EVERYONE, OWN

LEAST = 1e-4
# Each pair says where doubt begins, and where it is complete.
FAR = 8.0, 12.0  # an agent's squared distance from the median model, over the usual one
WORSE = 1.0, 3.0  # the nats that it loses to everyone's model, on its own site's rows in a round
CHANCE = 0.4, 0.2  # a correlation with the site's labels, as a share of the usual one
CLEAR = 3.0, 4.0  # the standard errors by which that correlation falls short
CONSENSUS = 0.55, 0.75  # the skill of everyone's model at the usual site, over that of its own


class Trust:
    def __init__(self, sizes: Array, rows: Array, classes: int | None) -> None:
        """`rows` are each site's number of held-out rows."""
        k = len(sizes)
        self._rows, self._classes = rows, classes
        self._steadiness = np.minimum(sizes / median(sizes), 1)  # few rows pull an agent further
        self.remoteness = Average.empty(k)  # the logarithm of what `FAR` bounds
        self.regret = Average.empty(k)  # what `WORSE` bounds
        self.moments = Average.empty(k, 8)  # three covariances and variances, the labels', the rows
        self.verdicts = np.ones((2, k))

    @property
    def sound(self) -> Array:
        """Near 0 for an agent whose updates are broken."""
        return self.verdicts[0]

    @property
    def credible(self) -> Array:
        """Near 0 for a site whose labels are wrong."""
        return self.verdicts[1]

    def observe_models(self, sample: Array, active: Mask) -> None:
        distances = np.square(sample - median(sample[active])).sum(1) * self._steadiness + TINY
        self.remoteness.add(np.log(distances / median(distances[active])), active)

    def observe_rows(self, sites: Indices, sums: HeldoutSummary) -> None:
        """The fields of `sums` have those sites in front."""
        own, everyone = sums.losses[:, OWN], sums.losses[:, EVERYONE]
        nats = (own - everyone) * (1 if self._classes else precision(2 * everyone, sums.rows))
        self.regret.add(nats.clip(-10, 10), where=sites)
        moments = np.c_[sums.covariance, sums.variance, sums.label_variance, sums.rows]
        self.moments.add(moments, where=sites)

    def judge(self, sums: HeldoutSummary, active: Mask) -> None:
        if active.sum() < 3:  # of two that disagree, neither is the odd one
            return
        covariance, variance, (spread, rows) = np.split(self.moments.value.T, [3, 6])
        own, _, everyone = covariance / np.sqrt(variance * spread + TINY**2)
        # A row says as much as there are classes in play at its site, less one.
        freedom = 1.0 * (spread > TINY)
        if self._classes:
            freedom = rows / (np.maximum(rows - spread, rows / self._classes) + TINY) - 1
        rows = np.minimum(self._rows, rows * self.moments.seen[:, 0].clip(max=1 / RATE))
        evidence = freedom.clip(min=0) * (rows - 3).clip(min=0) * active

        odd = np.maximum(ramp(np.exp(self.remoteness.value), *FAR), _at_chance(own, own, evidence))
        # A site without held-out rows cannot show that its odd model suits it.
        broken = odd * np.where(self._rows > 0, ramp(self.regret.value, *WORSE), 1)
        # Wrong labels turn a correlation r into −r / freedom, so this sum is 0 for them and for
        # noise. It stays high at a site that merely has another task, unless it has many classes.
        fit = everyone + own.clip(min=0) / np.maximum(freedom, 1)
        wrong = _at_chance(fit, everyone, evidence) * _consensus(sums)

        change = 1 - np.stack([broken, wrong]) - self.verdicts
        change *= active * np.where(change < 0, FALL, RISE)
        self.verdicts = np.maximum(self.verdicts + change, LEAST)


def _at_chance(fit: Array, correlation: Array, evidence: Array) -> Array:
    """Near 1 where `fit` is a small share of the usual one, and `correlation` is clearly lower."""
    known = evidence > 0
    if known.sum() < 3 or (usual := median(fit[known])) <= 0:
        return np.zeros(len(fit))
    z = np.arctanh(correlation.clip(-0.95, 0.95))  # Fisher's, whose variance is 1 / evidence
    return ramp(fit / usual, *CHANCE) * ramp((median(z[known]) - z) * np.sqrt(evidence), *CLEAR)


def _consensus(sums: HeldoutSummary) -> float:
    """Near 0 if one model does not suit the usual site, so that there is no norm to contradict."""
    varied = sums.label_variance > TINY
    if not varied.any():
        return 0.0
    skill = 1 - median(sums.squares[varied] / sums.label_variance[varied, None])
    return float(ramp(skill[EVERYONE] / max(skill[OWN], TINY), *CONSENSUS))
