"""A principal's offers are tried on each site's held-out rows, beside the site's own model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from elmix.exchange.predictor import States
from elmix.mixing.coordinator import by_site
from elmix.mixing.messages import MixPlan, OfferReport
from elmix.mixing.participant import Participant
from elmix.mixing.site_validation import Batches, Reductions, SiteValidation
from elmix.mixing.validation import Validation
from elmix.principals.base import Decision, Evidence, Holder, Principal
from elmix.tasks.task import Score

# For one rank: the offers that it forms, and for each of their models the rows of rank 0 to run.
Trial: TypeAlias = tuple[list[MixPlan], list[Tensor]]


class Trials:
    """If rank 0 has held-out rows, they are used. Otherwise each site uses its own."""

    def __init__(
        self,
        participant: Participant,
        at_sites: SiteValidation,
        validation: Validation,
        head: Sequence[str],
        principal: Principal,
        residual: Score | None,
        seed: int,
    ) -> None:
        self._participant, self._at_sites, self._validation = participant, at_sites, validation
        self._head, self._principal, self._residual, self._seed = head, principal, residual, seed
        self._layout, self._group = participant.layout, participant.group
        self._central = validation.has_rows and not validation.agents_evaluate
        self._asked: list[Tensor] = []  # on rank 0: the rows of this round, by site

    def plan(self, evidence: Evidence, offers: Sequence[Decision]) -> list[Trial]:
        """On rank 0: each rank's part."""
        left_out = (~evidence.healthy).nonzero().flatten().tolist()
        plans = [MixPlan(offer.p, left_out, body=offer.body) for offer in offers]
        self._asked = []
        for own, holder in self._held:
            chosen = self._principal.site_rows(evidence.round, holder)
            self._asked.append(own[:0] if chosen is None else own[chosen])
        if self._central:
            return [(plans, self._asked), *[([], [])] * (self._group.size - 1)]
        parts = [self._participant.by_rank(plan) for plan in plans]
        spans = map(self._layout.hosted, range(self._group.size))
        return [
            ([part[rank] for part in parts], self._asked[span.start : span.stop])
            for rank, span in enumerate(spans)
        ]

    def run(self, round: int, trial: Trial, published: States) -> list[OfferReport | None]:
        """Collective: on rank 0, what came of it."""
        (plans, rows), validation, participant = trial, self._validation, self._participant
        if self._central:
            found = [validation.own_outputs(rows, published)]
            for plan in plans:
                offered = participant.all_aggregates(plan, self._principal, self._head)
                found.append(validation.own_outputs(rows, offered))
            return [OfferReport({}, _stacked(found, 0))]
        if validation.has_rows:
            found = self._with_each(plans, lambda: validation.own_outputs(rows, None))
            first = self._layout.hosted(self._group.rank).start
            return self._group.gather(OfferReport({}, _stacked(found, first)))

        def run(batches: Batches, reductions: Reductions) -> list[list[Tensor]]:
            return self._with_each(plans, lambda: self._at_sites.own_models(batches, reductions))

        asking = self._principal, self._residual, self._seed
        return self._group.gather(OfferReport(self._at_sites.summaries(round, *asking, run), {}))

    def summaries(
        self, round: int, reports: Sequence[OfferReport | None]
    ) -> dict[int, dict[str, Tensor]]:
        """On rank 0, by site."""
        if (adapter := self._validation.adapter) is None:
            return by_site([each.summaries if each else None for each in reports], self._layout)
        parts = [each.outputs if each else {} for each in reports]
        outputs = parts[0] if self._central else by_site(parts, self._layout)
        targets = self._principal.setting.targets
        assert targets is not None
        return {
            site: self._principal.summarise(
                round, self._held[site][1], adapter.predictions(own), targets[self._asked[site]]
            )
            for site, own in outputs.items()
        }

    def _with_each(
        self, plans: Sequence[MixPlan], predict: Callable[[], list[Tensor]]
    ) -> list[list[Tensor]]:
        """With the hosted models as they are, and then with each offer in their place."""
        found = [predict()]
        self._participant.flat.bind()  # a forward pass may move the tensors, as cuDNN's RNNs do
        for plan in plans:
            with self._participant.trying(plan, self._principal, self._head):
                found.append(predict())
        return found

    @cached_property
    def _held(self) -> list[tuple[Tensor, Holder]]:
        """For each site, which of rank 0's rows count for it: its own, and those of no site."""
        setting = self._principal.setting
        if (sites := setting.sites) is None:
            return []
        rows = [((sites == i) | (sites < 0)).nonzero()[:, 0] for i in range(self._layout.agents)]
        known = tuple(map(len, rows)), setting.task, setting.residual, setting.seed
        return [(own, Holder(site, *known, at_site=False)) for site, own in enumerate(rows)]


def _stacked(found: Sequence[Sequence[Tensor]], first: int) -> dict[int, Tensor]:
    """By site, from each model's outputs for the sites from `first` on."""
    by_place = enumerate(zip(*found, strict=True), first)
    return {site: torch.stack(outputs) for site, outputs in by_place if len(outputs[0])}
