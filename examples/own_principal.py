"""A principal of your own, named by `_target_`. Run this in examples/:

    elmix train principal._target_=own_principal.KeepShare principal.own=0.7 data=synthetic rounds=5

Each site keeps a share of its own model, and takes the rest from the mean of all models.
"""

import torch

from elmix.principals.base import Decision, Evidence, Principal


class KeepShare(Principal):
    def __init__(self, own: float = 0.5) -> None:
        self.own = own

    def decide(self, evidence: Evidence) -> Decision:
        # Every row must sum to 1, and give no weight to an agent whose model has broken.
        healthy = evidence.healthy.double()  # (k,)
        kept = self.own * healthy
        return Decision(p=torch.diag(kept) + torch.outer(1 - kept, healthy / healthy.sum()))
