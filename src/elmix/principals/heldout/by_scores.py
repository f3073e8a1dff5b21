"""What `heldout` does when it sees no model: one weight for each site, from five numbers of each.

It first decides whom to trust. With w ∝ size × trust², it then solves the penalised empirical
likelihood

    max over p in the simplex:  α Σ_j w_j log p_j − k |Σ_j p_j m_j|² / 2

where m_j has the paper's two moments of site j's held-out residuals: their mean, and their
variance against that of the sites near it. Every number is the site's own word.
"""

import numpy as np
import torch

from elmix.core.serialization import Tree
from elmix.el.arrays import Array
from elmix.el.kernels import kernel_matrix
from elmix.el.penalised import solve_penalised
from elmix.principals.base import Decision, Evidence, Principal, Setting
from elmix.principals.heldout.statistics import FALL, RISE, Mask, ramp, weighted_median

SCORES = ("descent", "common_correlation", "own_correlation", "residual_mean", "residual_variance")
JUDGED_ROWS = 512  # of a site, at most
LEAST_TRUST = 1e-2  # of a site whose updates are sound
DOUBTED = 0.5  # below this trust, a site is named
NOTABLE = 1.5, 2.5  # standard errors: where doubt begins, and where it is complete
UPHILL = 0.001  # of the usual site's descent; less than that may be rounding
NEAR = 4.0  # times the kernel's bandwidth, so that every site has several neighbours

NOT_FINITE = "its updates are NaN or infinite"
REVERSED = "its updates raise its own loss instead of lowering it"
NOISE = "no model predicts its targets, though they can be predicted at the sites near it"
CONTRARY = "its targets run against what the other sites have learnt"


class ByScores(Principal):
    sums_suffice = True
    needs_scores = True
    uses_side = True
    without_side = "each site is judged against all the others."

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha

    def start(self, setting: Setting) -> None:
        super().start(setting)
        k, kernel = len(setting.sizes), setting.kernel
        rows = np.zeros(k) if setting.site_rows is None else setting.site_rows.numpy()
        self._root_rows = np.sqrt(rows.clip(max=JUDGED_ROWS))
        self._near = np.ones((1, k))  # one row serves all sites
        if setting.side is not None:
            near = kernel_matrix(setting.side, kernel.name, kernel.bandwidth, NEAR).numpy()
            self._near = (near + 1e-6) * (1 - np.eye(k))
        self._credible = np.ones(k)

    def decide(self, evidence: Evidence) -> Decision:
        k, active = len(self._credible), evidence.active.numpy()
        scores = np.full((len(SCORES), k), np.nan)
        for site, sent in evidence.summaries.items():
            scores[:, site] = [float(sent[name]) for name in SCORES]
        descent, common, own, mean, variance = scores

        reasons = {int(site): NOT_FINITE for site in np.flatnonzero(active & np.isnan(descent))}
        if np.isfinite(descent).any():
            uphill = descent < -UPHILL * np.nanmedian(np.abs(descent))
            reasons |= {int(site): REVERSED for site in np.flatnonzero(uphill)}
        sound = evidence.healthy.numpy() & ~np.isin(np.arange(k), list(reasons))
        if evidence.round > 1:  # before that, the common model has learnt nothing
            reasons |= self._judge_targets(common, own, sound)

        trust, sizes = self._credible * sound, self.setting.sizes.numpy()
        w = sizes * trust**2 * active
        w = w if w.any() else sizes * active
        log_variance = np.log(variance.clip(1e-30))
        moments = np.stack([mean, log_variance - self._usual(log_variance, sound)], 1)
        p, statistics = self._solve(w / w.sum(), np.nan_to_num(moments).clip(-1, 1))
        log_likelihood = float(w[w > 0] @ np.log(p[w > 0]) / w.sum())
        every_row = torch.from_numpy(p).expand(k, k)
        return Decision(
            every_row, log_likelihood, torch.from_numpy(trust), statistics, None, reasons
        )

    def state(self) -> Tree:
        return {"credible": self._credible.copy()}

    def restore(self, state: Tree) -> None:
        self._credible = state["credible"].copy()

    def _judge_targets(self, common: Array, own: Array, sound: Mask) -> dict[int, str]:
        """Being unlike the others is no fault. A correlation's standard error is 1 / √rows."""
        known = np.isfinite(common + own)
        if (known & sound).sum() < 3:  # of two that disagree, neither is the odd one
            return {}
        best, usual = np.fmax(common, own), self._usual(common, sound & known)
        usual_best = self._usual(best, sound & known)
        noise = ramp((usual_best / 2 - best) * self._root_rows, *NOTABLE)
        noise *= 1 - ramp(best * self._root_rows / 2, *NOTABLE)  # weak is not senseless
        # Nor is bad luck, where the others' targets cannot be predicted either.
        noise *= ramp(usual_best * np.linalg.norm(self._root_rows[sound & known]), *NOTABLE)
        change = np.where(known, 1 - noise - self._credible, 0)
        self._credible += change * np.where(change < 0, FALL, RISE)
        self._credible = self._credible.clip(LEAST_TRUST)
        # Such a site keeps its trust for as long as parameters of its own make up for it.
        contrary = np.minimum(-common, usual) * self._root_rows / 2 > NOTABLE[1]
        named = np.flatnonzero(contrary | (self._credible < DOUBTED) & (noise > 0))
        return {int(site): CONTRARY if contrary[site] else NOISE for site in named}

    def _usual(self, values: Array, among: Mask) -> Array:
        """For each site, the median over those near it."""
        votes = self._near * among * np.isfinite(values)
        return weighted_median(np.tile(np.nan_to_num(values), (len(votes), 1)), votes)

    def _solve(self, w: Array, moments: Array) -> tuple[Array, dict[str, float]]:
        taken, p = w > 0, np.zeros(len(w))
        errors = np.sqrt(taken.sum()) * moments[taken]
        solution = solve_penalised(w[None, taken], errors[None], self._alpha)
        p[taken] = solution.p[0]
        return p, {"iterations": solution.iterations, "gap": solution.gap}
