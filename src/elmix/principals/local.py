"""Every site trains alone."""

import torch

from elmix.principals.base import Decision, Evidence, Principal
from elmix.principals.weights import among_healthy


class Local(Principal):
    mixes = False
    sums_suffice = True

    def decide(self, evidence: Evidence) -> Decision:
        return Decision(among_healthy(torch.eye(len(evidence.healthy)), evidence.healthy))
