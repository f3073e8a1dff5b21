"""The paper's principal: the smoothed empirical likelihood of the residuals at one probe."""

import numpy as np
import torch
from torch import Tensor

from elmix.config.principals import MomentsOptions
from elmix.core.seeds import derive_seed
from elmix.el.joint import solve
from elmix.el.kernels import kernel_weights
from elmix.errors import InputError
from elmix.principals.base import Decision, Evidence, Principal, Setting
from elmix.principals.weights import among_healthy


class Moments(Principal):
    needs_heldout = True
    uses_side = True
    checks_harm = True

    def __init__(self, options: MomentsOptions) -> None:
        self.options = options

    def start(self, setting: Setting) -> None:
        super().start(setting)
        side = setting.side if setting.side is not None else torch.zeros(len(setting.sizes))
        self.w = kernel_weights(side, setting.kernel.name, setting.kernel.bandwidth)
        assert setting.targets is not None
        self.targets = setting.targets
        generator = np.random.default_rng(derive_seed(setting.seed, "probes"))
        self.probes = torch.from_numpy(generator.permutation(len(self.targets)))

    def rows(self, round: int) -> Tensor:
        turn = (round - 1) % len(self.probes) if self.options.probe == "fresh" else 0
        return self.probes[turn : turn + 1]

    def decide(self, evidence: Evidence) -> Decision:
        assert evidence.predictions is not None
        healthy = evidence.healthy
        predictions = evidence.predictions[healthy, 0]
        target = self.targets[evidence.rows]
        residuals = self.setting.residual(
            predictions, target.repeat_interleave(len(predictions), 0)
        )
        if not residuals.isfinite().all():
            raise InputError(f"residual: it is not finite in round {evidence.round}")
        solution = solve(among_healthy(self.w, healthy)[:, healthy], residuals)
        p = torch.zeros_like(self.w)
        p[:, healthy] = solution.p
        names = ("mu", "sigma2", "log_ratio", "iterations", "gap")
        statistics = {name: float(getattr(solution, name)) for name in names}
        return Decision(p, float(solution.log_likelihood), statistics=statistics)
