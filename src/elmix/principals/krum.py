"""Krum (Blanchard et al., 2017): everyone takes the model that lies closest to its neighbours."""

import torch

from elmix.config.principals import KrumOptions
from elmix.errors import InputError
from elmix.principals.base import Decision, Evidence, Principal, Setting


class Krum(Principal):
    needs_distances = True

    def __init__(self, options: KrumOptions) -> None:
        self.faulty = options.faulty

    def start(self, setting: Setting) -> None:
        super().start(setting)
        agents = len(setting.sizes)
        if self.faulty is not None and self.faulty > _most_faulty(agents):
            raise InputError(
                f"principal.faulty: Krum needs {2 * self.faulty + 3} agents to withstand"
                f" {self.faulty} faulty ones, and there are {agents}; set it to"
                f" {_most_faulty(agents)} or less"
            )

    def decide(self, evidence: Evidence) -> Decision:
        assert evidence.distances is not None
        agents = len(evidence.healthy)
        active = evidence.active.nonzero().squeeze(1)
        faulty = _most_faulty(len(active))
        if self.faulty is not None:
            faulty = min(faulty, self.faulty)
        neighbours = max(len(active) - faulty - 2, 0)
        # Each row's smallest distance is the agent's own zero.
        nearest = evidence.distances[active][:, active].sort(1).values[:, 1 : neighbours + 1]
        p = torch.zeros(agents, agents, dtype=torch.float64)
        p[:, active[_first_least(nearest.sum(1))]] = 1
        return Decision(p)


def _most_faulty(agents: int) -> int:
    """The largest f with 2f + 2 < agents."""
    return max((agents - 3) // 2, 0)


def _first_least(scores: torch.Tensor) -> int:
    """Ties go to the first agent. Rounding, which varies with the ranks, must not break them."""
    return int((scores <= scores.min() * (1 + 1e-6)).nonzero()[0])
