"""One round's summaries, checked and laid side by side."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from elmix.el.arrays import Array
from elmix.principals.evidence import LARGEST, HeldoutSummary, has_shapes
from elmix.principals.heldout.sampling import SITES_A_ROUND
from elmix.principals.heldout.statistics import TINY, Indices, Mask, median
from elmix.principals.heldout.summary import POSITIONS_A_ROW

# No agent's errors count as more than this many standard deviations.
WORST = 1e4
# Errors in class probabilities count as Gaussian with this 1 / σ². Half their square is then close
# to the change in cross-entropy.
CLASS_PRECISION = 3.0


def checked(
    sent: object, agents: int, axes: int, rows: int, classes: bool
) -> HeldoutSummary | None:
    """What a site sent about `rows` rows, or None if no site could have sent that honestly."""
    shapes = {
        "rows": (),
        "errors": (agents, axes),
        "losses": (agents,),
        "covariance": (agents,),
        "variance": (agents,),
        "label_variance": (),
        "alignment": (agents,),
    }
    if not has_shapes(sent, shapes):
        return None
    assert isinstance(sent, dict)
    summary = HeldoutSummary(**{name: value.numpy(force=True) for name, value in sent.items()})
    sums = (summary.rows, summary.losses, summary.variance, summary.label_variance)
    possible = (
        all((np.abs(value) < LARGEST).all() for value in vars(summary).values())
        and all(value.min() >= 0 for value in sums)
        and summary.rows <= rows * (POSITIONS_A_ROW if classes else 1)
    )
    return summary if possible else None


@dataclass(frozen=True)
class Reports:
    """The fields of `HeldoutSummary` for g holders, of which there is at least one."""

    sites: Indices  # (g,) in order; −1 for the principal's rows that name no site
    rows: Array  # (g,)
    errors: Array  # (g, k, axes), scaled so that |pᵀ errors|² / 2 is a negative log-likelihood
    excess: Array  # (k, g) loss over the median agent's, in nats
    covariance: Array  # (k, g)
    variance: Array  # (k, g)
    label_variance: Array  # (g,)
    alignment: Array  # (k, g)

    @classmethod
    def of(cls, summaries: Mapping[int, HeldoutSummary], healthy: Mask, classes: bool) -> "Reports":
        sites = sorted(summaries)

        def stack(name: str) -> Array:
            values = [getattr(summaries[site], name) for site in sites]
            return np.array(values, np.float64).T

        rows, losses = stack("rows"), stack("losses")
        factors = [summaries[site].errors for site in sites]
        errors = np.zeros((len(sites), len(healthy), max(factor.shape[1] for factor in factors)))
        for padded, factor in zip(errors, factors, strict=True):
            padded[:, : factor.shape[1]] = factor
        errors[:, ~healthy] = 0
        squares = np.einsum("gjd,gjd->gj", errors, errors)
        best = squares[:, healthy].min(1)
        precision = CLASS_PRECISION if classes else _precision(best, rows)[:, None]
        errors *= np.sqrt(np.minimum(precision, WORST**2 / (squares + TINY)))[..., None]
        usual = median(losses[healthy])
        excess = (losses - usual) * (1 if classes else _precision(2 * usual, rows))
        sums = stack("covariance"), stack("variance"), stack("label_variance")
        return cls(np.array(sites), rows, errors, excess, *sums, stack("alignment").clip(-1, 1))

    def by_site(self, round: int, divide: bool) -> tuple[Indices, Array, Array]:
        """The sites that can be judged, and the errors and number of rows on which each is.

        A site is judged on its own rows and on those that name no site. With `divide`, the latter
        count once in all, and not once for each site.
        """
        if self.sites[0] >= 0:
            return self.sites, self.errors, self.rows
        k = self.errors.shape[1]
        sites = np.union1d(self.sites[1:], (round * SITES_A_ROUND + np.arange(SITES_A_ROUND)) % k)
        share = 1 / len(sites) if divide else 1.0
        errors = np.tile(np.sqrt(share) * self.errors[0], (len(sites), 1, 1))
        rows = np.full(len(sites), share * self.rows[0])
        if len(self.sites) > 1:
            own, named = np.zeros_like(errors), np.searchsorted(sites, self.sites[1:])
            own[named] = self.errors[1:]
            rows[named] += self.rows[1:]
            errors = np.concatenate([errors, own], 2)
        return sites, errors, rows


def _precision(squares: Array, rows: Array) -> Array:
    """1 / σ² at each holder. A few rows say little about it, so five usual ones are added."""
    return (rows + 5) / (squares + 5 * median(squares / rows) + TINY)
