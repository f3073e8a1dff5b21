"""A site's half of a round: it reports on its agents, and forms their aggregates."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from torch import Tensor

from elmix.config.schema import PrivacyConfig
from elmix.core.accelerator import full_float32
from elmix.distributed.layout import Layout
from elmix.exchange.alike import compare_models, start_alike
from elmix.exchange.all_gather import AllGather
from elmix.exchange.base import Rule, RulesByName
from elmix.exchange.flat import FlatModels
from elmix.exchange.sharded import Sharded
from elmix.exchange.summed import Summed
from elmix.federation.masked import Unprotected
from elmix.federation.per_site import PerSite
from elmix.federation.sums import Sums
from elmix.mixing.messages import AgentReport, MixPlan
from elmix.mixing.rules import mixing_rule
from elmix.principals.base import Principal

log = logging.getLogger(__name__)

EXCHANGES = {"all_gather": AllGather, "sharded": Sharded}
SUMMED = "summed"


def choose_exchange(exchange: str, privacy: PrivacyConfig, principal: Principal) -> str:
    return SUMMED if privacy.totals_only and principal.sums_suffice else exchange


def require_maskable(principal: Principal, name: str, privacy: PrivacyConfig, sums: Sums) -> None:
    if privacy.sums == "masked" and not principal.sums_suffice:
        reason = f"principal={name} must see each site's model to do its work"
        remedy = "Choose principal=fedavg, or heldout with agent.shared_steps as in elmix fit"
        if privacy.strict:  # in one process too, which is where settings are tried out
            raise Unprotected(reason, remedy)
        sums.cannot_hide(reason, remedy)


class Participant:
    def __init__(
        self,
        flat: FlatModels,
        sums: Sums,
        layout: Layout,
        exchange: str,
        local_buffers: bool,
        fresh: bool = True,
    ) -> None:
        """Collective. A `fresh` start gives every agent the parameters of the first."""
        group = sums.group
        self.flat, self.group, self.layout = flat, group, layout
        self.sites = PerSite(group, layout)
        self.exchange = (
            Summed(flat, sums, layout)
            if exchange == SUMMED
            else EXCHANGES[exchange](flat, group, layout)
        )
        unlike = compare_models(flat, group)
        if fresh:
            start_alike(flat, group, next(r for r, n in enumerate(layout.counts) if n))
        if unlike and group.is_principal:
            log.warning(
                'the frozen parameter "%s" differs between ranks and is not sent, so each agent'
                " evaluates its own model on the held-out inputs",
                unlike[0],
            )
        has_buffers = any(buffer.is_floating_point() for buffer in flat.template.buffers())
        self.keeps_tensors = bool(
            flat.local_names or flat.by_site or (local_buffers and has_buffers)
        )
        # Rank 0 can only run another agent's model if it receives all that makes it differ.
        self.sends_whole_models = exchange == "all_gather" and not (unlike or self.keeps_tensors)

    def report(
        self,
        losses: Tensor | None,
        outputs: Tensor | None,
        summaries: dict[int, dict[str, Tensor]],
        pause: bool,
    ) -> AgentReport:
        norms = self.flat.norms().cpu()
        sample = self.flat.sample().cpu() if self.exchange.shows_models else None
        losses = None if losses is None else losses.cpu()
        return AgentReport(norms, sample, losses, outputs, summaries, pause)

    def by_rank(self, plan: MixPlan) -> list[MixPlan]:
        """From a plan with all k rows, to one for each rank with the rows that it needs."""

        def part(rows: Tensor | None, span: range) -> Tensor | None:
            return None if rows is None else rows[span.start : span.stop]

        spans = map(self.exchange.aggregates_formed_by, range(self.group.size))
        return [replace(plan, p=part(plan.p, span), body=part(plan.body, span)) for span in spans]

    def form_aggregates(self, plan: MixPlan, principal: Principal, head: Sequence[str]) -> None:
        """Collective: θ̄(i) = Σ_j p_ij θ(j), from what the exchange has published."""
        with full_float32():  # TF32 would round P and θ to three digits
            self.exchange.mix(*_rules(plan, principal, head))

    @contextmanager
    def trying(self, plan: MixPlan, principal: Principal, head: Sequence[str]) -> Iterator[None]:
        """Collective. Inside, the hosted models are the aggregates of that plan."""
        with ExitStack() as stack:
            with full_float32():
                stack.enter_context(self.exchange.trying(*_rules(plan, principal, head)))
            yield

    def all_aggregates(
        self, plan: MixPlan, principal: Principal, head: Sequence[str]
    ) -> dict[str, Tensor]:
        """Those of a plan with all k rows, on a rank that has received every model."""
        assert isinstance(self.exchange, AllGather)
        with full_float32():
            return self.exchange.aggregates(*_rules(plan, principal, head))


def _rules(
    plan: MixPlan, principal: Principal, head: Sequence[str]
) -> tuple[Rule, list[int], RulesByName]:
    rule = mixing_rule(principal, plan.p, [*plan.left_out, *plan.resting])
    body = rule if plan.body is None else mixing_rule(principal, plan.body, [])
    return body, list(plan.left_out), dict.fromkeys(head, rule)
