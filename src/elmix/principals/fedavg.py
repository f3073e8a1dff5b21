"""Federated averaging (McMahan et al., 2017): one mean, weighted by training rows."""

from elmix.principals.base import Decision, Evidence, Principal
from elmix.principals.weights import among_healthy


class FedAvg(Principal):
    sums_suffice = True

    def decide(self, evidence: Evidence) -> Decision:
        sizes = self.setting.sizes
        return Decision(among_healthy(sizes.expand(len(sizes), -1), evidence.healthy))
