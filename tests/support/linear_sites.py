"""Made-up sites and agents, for the held-out principal without a training loop."""

import pytest
import torch
from support.principals import started

from elmix.principals.base import Evidence, Holder
from elmix.tasks.task import Task

K = 8


class Linear:
    """Sites with linear truths, and agents that know their own up to fresh noise each round."""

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
        task = Task("classification" if self.classes else "regression", (1,), self.y.shape[1])
        targets = self.y.argmax(1) if self.classes else self.y
        sizes = [50] * len(self.models)
        return started(
            name,
            sizes,
            side=self.side,
            task=task,
            targets=targets,
            sites=self.sites,
            **options,
        )

    def evidence(self, principal, unhealthy=()):
        self.round += 1
        rows = principal.rows(self.round)
        models = self.models + 0.1 * self.normal(*self.models.shape)
        predictions = self.x[rows] @ models + self.offsets[:, None, None]
        healthy = torch.ones(len(models), dtype=torch.bool)
        healthy[list(unhealthy)] = False
        return Evidence(self.round, healthy, rows, predictions * healthy[:, None, None])

    def decide(self, rounds=15, unhealthy=(), **options):
        principal = self.start(**options)
        for _ in range(rounds):
            decision = principal.decide(self.evidence(principal, unhealthy))
            assert (decision.p >= 0).all() and (decision.p[:, list(unhealthy)] == 0).all()
            assert decision.p.sum(1).tolist() == pytest.approx([1] * len(self.models))
            assert decision.statistics["gap"] <= 1e-3
        return decision


def alike(k=K, outputs=1):
    """Only the first `outputs` of the six features matter."""
    return 2 * torch.eye(6, outputs).repeat(k, 1, 1)


class AtSites(Linear):
    """The same world, in which the rows stay at their sites. `lie` rewrites site 0's summary."""

    lie = None

    def start(self, name="heldout", **options):
        self.task = Task("classification" if self.classes else "regression", (1,), self.y.shape[1])
        self.counts = tuple(self.sites.bincount(minlength=len(self.models)).tolist())
        sizes = [50] * len(self.models)
        principal = started(
            name, sizes, side=self.side, task=self.task, counts=self.counts, **options
        )
        self.at_site = type(principal)(principal.options)  # as on a site's rank, never started
        return principal

    def evidence(self, principal, unhealthy=()):
        self.round += 1
        assert principal.rows(self.round) is None
        models = self.models + 0.1 * self.normal(*self.models.shape)
        healthy = torch.ones(len(models), dtype=torch.bool)
        healthy[list(unhealthy)], models[list(unhealthy)] = False, torch.nan
        targets, summaries = self.y.argmax(1) if self.classes else self.y, {}
        for site in range(len(models)):
            holder = Holder(site, self.counts, self.task, self.task.residuals, 0)
            if (rows := self.at_site.site_rows(self.round, holder)) is not None:
                rows = (self.sites == site).nonzero()[rows, 0]
                predictions = self.x[rows] @ models + self.offsets[:, None, None]
                summaries[site] = self.at_site.summarise(
                    self.round, holder, predictions, targets[rows]
                )
        if self.lie and 0 in summaries:
            summaries[0] = self.lie(summaries[0])
        return Evidence(self.round, healthy, summaries=summaries)
