"""The held-out principal: a penalised empirical likelihood, on a kernel chosen by held-out rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.config.principals import HeldoutOptions
from elmix.core.seeds import derive_seed
from elmix.core.serialization import Tree
from elmix.el.arrays import Array
from elmix.el.penalised import solve_penalised
from elmix.errors import InputError
from elmix.principals.base import Decision, Evidence, Holder, Principal, Setting
from elmix.principals.evidence import HeldoutSummary, IgnoredSites
from elmix.principals.heldout.body import Body
from elmix.principals.heldout.by_scores import ByScores
from elmix.principals.heldout.candidates import Candidates
from elmix.principals.heldout.reports import Reports, checked
from elmix.principals.heldout.sampling import FEWEST_SENT, RowSampler, next_rows, turns
from elmix.principals.heldout.statistics import TINY, Average, Mask, median
from elmix.principals.heldout.summary import HeldoutPredictions, summarise, width
from elmix.principals.heldout.trust import Trust

# A weight may grow to this many times its prior, so a few rows cannot let in a shut-out agent.
MOST_GAIN = 3.0
# One site's rows may scale a weight in another site's row by at most this factor.
MOST_INFLUENCE = 1.25
GAP = 1e-3
MOST_ITERATIONS = 30


class Heldout(Principal):
    """Whoever holds rows summarises them, be it a site or the principal itself."""

    needs_heldout = True
    uses_side = True
    judges_at_sites = True
    without_side = (
        "the kernel weights w start uniform, and the held-out rows decide how far each site leans"
        " on the others."
    )

    def __init__(self, options: HeldoutOptions) -> None:
        self.options = options
        self.closing_share = options.closing

    def without_models(self) -> Principal:
        return ByScores(self.options.alpha)

    def start(self, setting: Setting) -> None:
        super().start(setting)
        k, targets, task = len(setting.sizes), setting.targets, setting.task
        self._classes = task.family.categorical
        if targets is not None and not self._classes and targets.shape[1] != task.outputs:
            raise InputError(
                f"principal=heldout needs a target for each output, but the model has"
                f" {task.outputs} outputs and the data {targets.shape[1]} targets"
            )
        sites = np.zeros(0, np.int64) if setting.sites is None else setting.sites.numpy()
        self._sampler = RowSampler(sites, k, self.options.rows_per_site, setting.seed)
        self._counts = (0,) * k if setting.site_rows is None else tuple(setting.site_rows.tolist())
        rows = np.bincount(sites % (k + 1), minlength=k + 1)
        rows[:k] += [count if count >= FEWEST_SENT else 0 for count in self._counts]
        if not rows.any():
            raise InputError(
                f"principal=heldout with heldout_at=sites needs a site with at least {FEWEST_SENT}"
                " held-out rows, because sums over fewer would give the rows away; raise"
                " data.heldout_share"
            )
        self._candidates = Candidates(setting)
        self._trust = Trust(setting, rows)
        self._body = Body(setting) if setting.has_head and self._classes else None
        self._ignored = IgnoredSites()

    def rows(self, round: int) -> Tensor | None:
        rows = self._sampler.rows(round)
        return torch.from_numpy(rows) if len(rows) else None

    def site_rows(self, round: int, holder: Holder) -> Tensor | None:
        turn = turns(round, holder.counts, FEWEST_SENT, holder.seed).get(holder.site)
        if turn is None:
            return None
        return torch.from_numpy(next_rows(holder.site, holder.rows, turn, self._most, holder.seed))

    def summarise(
        self, round: int, holder: Holder, predictions: Tensor, targets: Tensor
    ) -> dict[str, Tensor]:
        predicted = self._predicted(holder.site, predictions, targets)
        (summary,) = summarise([predicted], derive_seed(holder.seed, "summary", round))
        return {name: torch.as_tensor(value) for name, value in vars(summary).items()}

    def decide(self, evidence: Evidence) -> Decision:
        healthy, active, trust = evidence.healthy.numpy(), evidence.active.numpy(), self._trust
        summaries = self._own_summaries(evidence) | self._sent_summaries(evidence)
        summaries = {site: summary for site, summary in summaries.items() if summary.rows >= 1}
        reports = Reports.of(summaries, healthy, self._classes) if summaries else None
        if reports:
            trust.update(reports, active)
        # Sites whose labels contradict the rest may still learn from one another.
        allowed = np.minimum(trust.credible / trust.credible[:, None], 1) * trust.sound
        kernels = self._candidates.kernels(trust.distances.value, allowed**2 * active)
        if reports:
            self._candidates.score(reports, kernels, active, evidence.round)
        trusted = trust.sound * trust.credible * healthy
        w = self._candidates.choose(kernels, trusted, trust.sound * healthy)

        p, statistics = self._solve(w, reports, healthy, evidence.round) if reports else (w, {})
        log_likelihood = _weighted_logs(w, p, p > 0)
        statistics |= {
            "log_ratio": log_likelihood - _weighted_logs(w, w, p > 0),
            "own_weight": float(np.diag(p).mean()),
        }
        body = None
        if self._body:
            rows = self._body.weights(reports, p, allowed**2, active, trust.correlation[:, :-1])
            body = None if rows is None else torch.from_numpy(rows)
        return Decision(
            torch.from_numpy(p), log_likelihood, torch.from_numpy(trusted), statistics, body
        )

    def state(self) -> Tree:
        averages = {
            name: {"value": average.value.copy(), "seen": average.seen.copy()}
            for name, average in self._averages().items()
        }
        return _map(torch.from_numpy, {**averages, "verdicts": self._trust.verdicts.copy()})

    def restore(self, state: Tree) -> None:
        state = _map(lambda tensor: tensor.cpu().numpy().copy(), state)
        self._trust.verdicts = state["verdicts"]
        for name, average in self._averages().items():
            if name != "alignment" or name in state:  # format 1 has none, so it starts afresh
                average.value, average.seen = state[name]["value"], state[name]["seen"]

    def _averages(self) -> dict[str, Average]:
        """By their keys in a checkpoint, which must stay whatever the attributes are called."""
        return {
            "distances": self._trust.distances,
            "covariance": self._trust.covariance,
            "variance": self._trust.variance,
            "labels": self._trust.labels,
            "excess": self._trust.excess,
            "regrets": self._candidates.regrets,
            **({"alignment": self._body.alignment} if self._body else {}),
        }

    @property
    def _most(self) -> int:
        """The rows that a site summarises in a round, if it has so many."""
        return max(self.options.rows_per_site, FEWEST_SENT)

    def _predicted(self, site: int, predictions: Tensor, targets: Tensor) -> HeldoutPredictions:
        agents, rows, outputs = predictions.shape[:3]
        axes = width(agents, max(rows, self._most), outputs)
        return HeldoutPredictions(predictions, targets, site if self.options.closing else -1, axes)

    def _own_summaries(self, evidence: Evidence) -> dict[int, HeldoutSummary]:
        setting = self.setting
        if evidence.predictions is None or setting.targets is None or setting.sites is None:
            return {}
        sites, order = setting.sites[evidence.rows].sort(stable=True)
        holders, counts = (values.tolist() for values in sites.unique(return_counts=True))
        predictions = evidence.predictions.index_select(1, order)
        predictions[~evidence.healthy] = torch.nan
        targets = setting.targets[evidence.rows][order]
        parts = zip(holders, predictions.split(counts, 1), targets.split(counts), strict=True)
        seed = derive_seed(setting.seed, "summary", evidence.round)
        summaries = summarise([self._predicted(*part) for part in parts], seed)
        return dict(zip(holders, summaries, strict=True))

    def _sent_summaries(self, evidence: Evidence) -> dict[int, HeldoutSummary]:
        """Only those that were due in this round, and that an honest site could have sent."""
        k, task = len(self._counts), self.setting.task
        due = turns(evidence.round, self._counts, FEWEST_SENT, self.setting.seed)
        axes, summaries = width(k, self._most, task.outputs), {}
        for site in due.keys() & evidence.summaries.keys():
            rows = min(self._counts[site], self._most)
            summary = checked(evidence.summaries[site], k, axes, rows, self._classes)
            if summary is None:
                self._ignored.add(site, evidence.round)
            else:
                summaries[site] = summary
        return summaries

    def _solve(
        self, w: Array, reports: Reports, healthy: Mask, round: int
    ) -> tuple[Array, dict[str, float]]:
        """The penalised likelihood, whose prior is w. It is solved for each site's rows apart."""
        sites, errors, _ = reports.by_site(round, divide=False)
        prior = w[sites].compress(healthy, 1)
        solution = solve_penalised(
            prior, errors.compress(healthy, 1), self.options.alpha, GAP, MOST_ITERATIONS
        )
        gains = np.log((solution.p + TINY) / (prior + TINY))
        # A site's rows count for another as far as its agent does, and within a bound.
        nearness = w[sites] / self.setting.sizes.numpy()
        nearness = nearness[:, sites] / nearness.max(1, keepdims=True)
        np.fill_diagonal(nearness, 0)
        bound = np.log(MOST_INFLUENCE)
        # Sites that gave no evidence in this round follow the median of those that did.
        total = np.vstack([gains + nearness @ gains.clip(-bound, bound), median(gains)])
        factors = np.ones((len(total), len(w)))
        factors[:, healthy] = np.minimum(np.exp(total), MOST_GAIN)
        p = w * factors[-1]
        p[sites] = w[sites] * factors[:-1]
        p /= p.sum(1, keepdims=True)
        return p, {"iterations": solution.iterations, "gap": solution.gap}


def _weighted_logs(w: Array, values: Array, where: Mask) -> float:
    """Σ w log values, with torch's logarithm because it is faster than NumPy's."""
    return float(np.vdot(w, torch.from_numpy(np.where(where, values, 1)).log_().numpy()))


def _map(function: Callable[[Any], Any], tree: Tree) -> Tree:
    if isinstance(tree, dict):
        return {name: _map(function, value) for name, value in tree.items()}
    return function(tree)
