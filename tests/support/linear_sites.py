"""Made-up sites and agents, for the held-out principal without a training loop."""

from dataclasses import replace

import pytest
import torch
from support.principals import started

from elmix.principals.base import Evidence, Holder
from elmix.tasks.task import Task

K = 8


class Linear:
    """Sites with linear truths, and agents that know their own up to fresh noise each round."""

    at_sites, lie = False, None

    def __init__(self, truths, sites=None, *, offsets=None, side=None, classes=False, rows=20):
        self.generator = torch.Generator().manual_seed(0)
        self.models, k = truths.clone(), len(truths)
        self.offsets = torch.zeros(k) if offsets is None else offsets
        homes = torch.arange(k).repeat(rows) if sites is None else sites.clamp(min=0)
        self.x = self.normal(len(homes), truths.shape[1])
        y = torch.einsum("md,mdc->mc", self.x, truths[homes]) + self.offsets[homes, None]
        self.y = y + 0.3 * self.normal(*y.shape)
        self.sites, self.side, self.classes = homes if sites is None else sites, side, classes
        self.round = 0

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator)

    def start(self, name="heldout", **options):
        self.task = Task("classification" if self.classes else "regression", (1,), self.y.shape[1])
        self.targets = self.y.argmax(1) if self.classes else self.y
        self.own = [(self.sites == i) | (self.sites < 0) for i in range(len(self.models))]
        self.counts = tuple(int(own.sum()) for own in self.own)
        rows = {"targets": self.targets, "sites": self.sites}
        rows = {"counts": self.counts} if self.at_sites else rows
        sizes = [50] * len(self.models)
        principal = started(name, sizes, side=self.side, task=self.task, **rows, **options)
        self.holder = type(principal)(principal.options)  # as on a site's rank, never started
        return principal

    def evidence(self, principal, unhealthy=(), trained=None):
        self.round += 1
        models = self.models + 0.1 * self.normal(*self.models.shape)
        models = torch.cat([models, self.offsets[:, None, None].expand_as(models[:, :1])], 1)
        x = torch.cat([self.x, torch.ones(len(self.x), 1)], 1)
        healthy = torch.ones(len(models), dtype=torch.bool)
        healthy[list(unhealthy)], models[list(unhealthy)] = False, 0
        evidence = Evidence(self.round, healthy, trained=trained, sample=models.flatten(1))
        if (rows := principal.rows(self.round)) is not None:
            return replace(evidence, rows=rows, predictions=x[rows] @ models)
        offers = [torch.tensordot(o.p.float(), models, 1) for o in principal.offers(evidence)]
        for site, own in enumerate(self.own):
            known = self.counts, self.task, self.task.residuals, 0, self.at_sites
            holder = Holder(site, *known)
            if (rows := self.holder.site_rows(self.round, holder)) is not None and len(rows):
                rows = own.nonzero()[rows, 0]
                tried = (
                    torch.stack([each[site] for each in (models, *offers)]) if offers else models
                )
                evidence.summaries[site] = self.holder.summarise(
                    self.round, holder, x[rows] @ tried, self.targets[rows]
                )
        if self.lie and 0 in evidence.summaries:
            evidence.summaries[0] = self.lie(evidence.summaries[0])
        return evidence

    def decide(self, rounds=15, unhealthy=(), **options):
        principal = self.start(**options)
        for _ in range(rounds):
            decision = principal.decide(self.evidence(principal, unhealthy))
            assert (decision.p >= 0).all() and (decision.p[:, list(unhealthy)] == 0).all()
            assert decision.p.sum(1).tolist() == pytest.approx([1] * len(self.models))
        return decision


def alike(k=K, outputs=1):
    """Only the first `outputs` of the six features matter."""
    return 2 * torch.eye(6, outputs).repeat(k, 1, 1)


class AtSites(Linear):
    """The same world, in which the rows stay at their sites. `lie` rewrites site 0's summary."""

    at_sites = True
