"""P = w: each site averages its neighbours in side information."""

import torch

from elmix.el.kernels import kernel_weights
from elmix.principals.base import Decision, Evidence, Principal, Setting
from elmix.principals.weights import among_healthy


class Kernel(Principal):
    uses_side = True

    def start(self, setting: Setting) -> None:
        super().start(setting)
        agents = len(setting.sizes)
        if setting.side is None:
            self.w = torch.ones(agents, agents)
        else:
            self.w = kernel_weights(setting.side, setting.kernel.name, setting.kernel.bandwidth)

    def decide(self, evidence: Evidence) -> Decision:
        return Decision(among_healthy(self.w, evidence.healthy))
