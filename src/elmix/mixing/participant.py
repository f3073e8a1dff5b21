"""A site's half of a round: it reports on its agents, and forms their aggregates."""

import logging

from torch import Tensor

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.exchange.alike import start_alike
from elmix.exchange.all_gather import AllGather
from elmix.exchange.flat import FlatModels
from elmix.exchange.sharded import Sharded
from elmix.mixing.messages import AgentReport, MixPlan
from elmix.mixing.rules import mixing_rule
from elmix.principals.base import Principal

log = logging.getLogger(__name__)

EXCHANGES = {"all_gather": AllGather, "sharded": Sharded}


class Participant:
    def __init__(
        self, flat: FlatModels, group: Group, layout: Layout, exchange: str, local_buffers: bool
    ) -> None:
        """Collective: gives every agent rank 0's parameters."""
        self.flat, self.group, self.layout = flat, group, layout
        self.exchange = EXCHANGES[exchange](flat, group, layout)
        unlike = start_alike(flat, group)
        if unlike and group.is_principal:
            log.warning(
                'the frozen parameter "%s" differs between ranks and is not sent, so each agent'
                " evaluates its own model on the held-out inputs",
                unlike[0],
            )
        has_buffers = any(buffer.is_floating_point() for buffer in flat.models[0].buffers())
        # Rank 0 can only run another agent's model if it receives all that makes it differ.
        self.sends_whole_models = not (
            exchange == "sharded" or unlike or (local_buffers and has_buffers)
        )

    def report(self, losses: Tensor | None, outputs: Tensor | None, pause: bool) -> AgentReport:
        losses = None if losses is None else losses.cpu()
        return AgentReport(
            self.flat.norms().cpu(), self.flat.sample().cpu(), losses, outputs, pause
        )

    def form_aggregates(self, plan: MixPlan, principal: Principal) -> None:
        """Collective: θ̄(i) = Σ_j p_ij θ(j), from what the exchange has published."""
        self.exchange.mix(mixing_rule(principal, plan.p, plan.left_out), plan.left_out)
