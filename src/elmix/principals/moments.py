"""The paper's principal: the smoothed empirical likelihood of the residuals at one probe."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from elmix.config.principals import MomentsOptions
from elmix.core.seeds import derive_seed
from elmix.el.joint import solve
from elmix.el.kernels import kernel_weights
from elmix.errors import InputError
from elmix.principals.base import Decision, Evidence, Holder, Principal, Setting
from elmix.principals.evidence import LARGEST, IgnoredSites, has_shapes
from elmix.principals.weights import among_healthy
from elmix.tasks.task import Score


class Moments(Principal):
    needs_heldout = True
    uses_side = True
    checks_harm = True
    judges_at_sites = True

    def __init__(self, options: MomentsOptions) -> None:
        self.options = options

    def start(self, setting: Setting) -> None:
        super().start(setting)
        side = setting.side if setting.side is not None else torch.zeros(len(setting.sizes))
        self.w = kernel_weights(side, setting.kernel.name, setting.kernel.bandwidth)
        self._ignored = IgnoredSites()

    def rows(self, round: int) -> Tensor | None:
        if self.setting.site_rows is not None:
            return None
        assert self.setting.targets is not None
        _, row = _probe(self._turn(round), (len(self.setting.targets),), self.setting.seed)
        return torch.tensor([row])

    def site_rows(self, round: int, holder: Holder) -> Tensor | None:
        if not holder.rows:
            return None
        site, row = _probe(self._turn(round), holder.counts, holder.seed)
        return torch.tensor([row]) if site == holder.site else None

    def summarise(
        self, round: int, holder: Holder, predictions: Tensor, targets: Tensor
    ) -> dict[str, Tensor]:
        """Each agent's residual on the round's probe, from the one site that owns it."""
        return {"residuals": _residuals(holder.residual, predictions, targets).double()}

    def decide(self, evidence: Evidence) -> Decision:
        healthy = evidence.healthy
        w = among_healthy(self.w, healthy)
        at_sites = self.setting.site_rows is not None
        residuals = self._sent_residuals(evidence) if at_sites else self._own_residuals(evidence)
        if residuals is None:
            return Decision(w)
        solution = solve(w[:, healthy], residuals)
        p = torch.zeros_like(self.w)
        p[:, healthy] = solution.p
        names = ("mu", "sigma2", "log_ratio", "iterations", "gap")
        statistics = {name: float(getattr(solution, name)) for name in names}
        return Decision(p, float(solution.log_likelihood), statistics=statistics)

    def _turn(self, round: int) -> int:
        return round - 1 if self.options.probe == "fresh" else 0

    def _own_residuals(self, evidence: Evidence) -> Tensor:
        assert evidence.predictions is not None and self.setting.targets is not None
        target = self.setting.targets[evidence.rows]
        values = _residuals(self.setting.residual, evidence.predictions[evidence.healthy], target)
        if not values.isfinite().all():
            raise InputError(f"residual: it is not finite in round {evidence.round}")
        return values

    def _sent_residuals(self, evidence: Evidence) -> Tensor | None:
        """Those of the healthy agents, unless the probe's site is absent or sent nonsense."""
        assert self.setting.site_rows is not None
        counts = tuple(self.setting.site_rows.tolist())
        site, _ = _probe(self._turn(evidence.round), counts, self.setting.seed)
        if site not in evidence.summaries:
            return None
        if has_shapes(sent := evidence.summaries[site], {"residuals": (len(counts),)}):
            values = sent["residuals"][evidence.healthy]
            if (values.abs() < LARGEST).all():
                return values
        self._ignored.add(site, evidence.round)
        return None


def _residuals(residual: Score, predictions: Tensor, target: Tensor) -> Tensor:
    """(agents,) from their predictions on one row."""
    return residual(predictions[:, 0], target.repeat_interleave(len(predictions), 0))


@lru_cache(maxsize=2)  # every site that a rank hosts asks the same
def _probe(turn: int, counts: tuple[int, ...], seed: int) -> tuple[int, int]:
    """Which holder has the probe, and which of its rows that is."""
    ends = np.cumsum(counts)
    row = _order(int(ends[-1]), seed)[turn % ends[-1]]
    holder = int(np.searchsorted(ends, row, side="right"))
    return holder, int(row - ends[holder] + counts[holder])


@lru_cache(maxsize=1)
def _order(rows: int, seed: int) -> np.ndarray:
    return np.random.default_rng(derive_seed(seed, "probes")).permutation(rows)
