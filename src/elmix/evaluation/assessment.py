"""What a summary says of the final models beyond their errors. Only sums leave a site."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.core.messages import message
from elmix.core.text import WARNING
from elmix.data.federation import Federation
from elmix.distributed.group import Group
from elmix.evaluation.gain import has_error, known_targets
from elmix.evaluation.importance import Shuffling
from elmix.evaluation.judging import FEWEST_SITES
from elmix.evaluation.site_result import Rarity, SiteResult, is_known
from elmix.families.tally import FEWEST_ROWS, ScoredSite, Setup
from elmix.federation.agree import announce
from elmix.federation.per_site import PerSite
from elmix.federation.sums import Sums
from elmix.mixing.messages import SiteOutcome
from elmix.runs.records import Importance, Scores, Summary

GROUP_ROWS = 5  # the fewest behind a point that a site sends, if it has as many

_ABSENT = (
    "No scores or charts were added up over the sites, because one was absent at the end: the same"
    " totals with and without a site would give away its share. Each site's own report has its own."
)
_FEW_SITES = (
    f"No scores or charts were added up over the sites, because fewer than {FEWEST_SITES} have test"
    " rows to add, and one could tell another's share. Each site's own report has its own."
)


@message
class ModelOutputs:
    """The number of targets or classes that the site's model predicts."""

    counts: list[int]  # of the rank's models, each count once


@dataclass(frozen=True)
class Pooled:
    """What the test rows of several sites add up to."""

    sums: list[Any] = field(default_factory=list)  # each site's `Tally.sums`, or one for them all
    rows: int = 0
    sites: int = 0
    importance: Importance | None = None
    refusal: str | None = None  # why nothing was added up


class Assessment:
    """Watches the last evaluation, so that no model is run on all its test rows again."""

    def __init__(
        self, federation: Federation, members: Sequence[Agent], size: int, sums: Sums
    ) -> None:
        """Collective. `size` counts the numbers in a model."""
        self._federation, self._members, self._sums = federation, members, sums
        self._at_home = Sums(Group())
        self._may_add = not (sums.totals_only and sums.group.absent)
        self._targets, centres, classes, columns = _names(federation)
        self._is_known = is_known(federation)
        self._fewest, self._group_rows = (1, 1) if self._is_known else (FEWEST_ROWS, GROUP_ROWS)
        self._shuffling: Shuffling | None = None
        reading = federation.task.reading
        if len(columns) > 1 and not (reading.large or reading.needs_labels):
            self._shuffling = Shuffling.plan(columns, len(federation.names), size)
        tested = [a for a in members if len(a.site.test) and a.objective.adapter.fits]
        own = ModelOutputs(sorted({agent.objective.adapter.task.outputs for agent in tested}))
        outputs = {n for part in announce(sums.group, own) for n in part.counts}
        sites = {agent.site.name: _scored(agent) for agent in tested}
        adder = sums if self._may_add else self._at_home
        setup = Setup(sites, outputs, classes or self._targets, centres, self._fewest, adder)
        setup = replace(setup, weighted="weight" in (federation.encoding or {}))
        self._scorer = federation.task.family.scorer(setup)
        self._tallied = dict.fromkeys(sites, 0)  # rows, without those that weigh nothing

    def watch(self, number: int, outputs: Tensor, y: Tensor, weight: Tensor | None) -> None:
        agent = self._members[number]
        if not (tally := self._scorer.tallies.get(agent.site.name)):
            return
        weights, adapter = np.ones(len(y)), agent.objective.adapter
        if weight is not None:
            kept = weight.cpu() > 0
            outputs, y, weights = outputs[kept], y[kept], weight[kept].cpu().double().numpy()
        self._tallied[agent.site.name] += len(y)
        if len(y):
            with np.errstate(all="ignore"):
                tally.add(adapter.predictions(outputs), adapter.targets(y).cpu(), weights)

    @torch.no_grad()
    def results(
        self, outcomes: Sequence[SiteOutcome], rarities: Sequence[Rarity]
    ) -> list[SiteResult]:
        """Of the hosted sites: their `outcomes`, with all that was watched."""
        members, shuffled = self._members, {}
        own = [self._site_sums(agent) for agent in members]
        if shuffling := self._shuffling:
            hosted = self._federation.layout.hosted(self._sums.group.rank)
            counted = {n: a for n, a, sums in zip(hosted, members, own, strict=True) if sums}
            shuffled = shuffling.shares([a for n, a in counted.items() if n in shuffling.sites])
        results = []
        for agent, outcome, sums, rarity in zip(members, outcomes, own, rarities, strict=True):
            tally = self._scorer.tallies.get(name := agent.site.name)
            naive = tally.naive_error if tally and has_error(agent) else None
            outcome = replace(outcome, naive=naive, **(self._scorer.figures(sums) if sums else {}))
            results.append(SiteResult(name, outcome, sums, shuffled.get(name), rarity))
        return results

    def of_own_sites(self, summary: Summary, results: Sequence[SiteResult]) -> Summary:
        """With the scores of the hosted sites alone. Nothing is sent."""
        results = [result for result in results if result.sums]
        importance = self._add_up(results, self._at_home)
        rows = sum(result.outcome.test_rows for result in results)
        pooled = Pooled([result.sums for result in results], rows, len(results), importance)
        return self._added_to(summary, pooled, self._federation.own_notes)

    def of_all_sites(
        self, summary: Summary | None, results: Sequence[SiteResult], sites: PerSite
    ) -> Summary | None:
        """Collective. Rank 0 gives the summary. A site with no sums has no part in the totals."""
        counted = [result for result in results if result.sums]
        if self._sums.totals_only:
            pooled = self._from_totals(counted) if self._may_add else Pooled(refusal=_ABSENT)
        else:
            importance = self._add_up(counted, self._sums)
            each = sites.gather([result.sums for result in results], None)
            pairs = zip(summary.sites.values() if summary else [], each, strict=True)
            rows = [site.test_rows for site, sums in pairs if sums]
            pooled = Pooled([sums for sums in each if sums], sum(rows), len(rows), importance)
        return summary and self._added_to(summary, pooled, self._federation.notes)

    def _from_totals(self, results: list[SiteResult]) -> Pooled:
        """Collective. What a few sites withhold must not follow from the others' open scores."""
        share = np.zeros((2, 2), np.int64)  # sites and rows: of those who tell all, and the rest
        for result in results:
            share[int(result.rarity.errors)] += 1, result.outcome.test_rows
        counts = self._sums.total("tested sites", share[None])
        if counts[1, 0] < FEWEST_SITES:
            results, counts = [r for r in results if not r.rarity.errors], counts[:1]
        sites, rows = counts.sum(0).tolist()
        has_secrets = self._sums.group.size > 1 and not self._is_known
        if has_secrets and sites < min(FEWEST_SITES, len(self._federation.names)):
            return Pooled(refusal=_FEW_SITES)
        importance = self._add_up(results, self._sums)
        parts, bin_rows = [result.sums for result in results], FEWEST_ROWS * self._group_rows
        total = self._scorer.pooled(parts, self._sums, bin_rows)
        return Pooled([total] if total else [], rows, sites, importance)

    def _add_up(self, results: Sequence[SiteResult], sums: Sums) -> Importance | None:
        self._scorer.add_up([self._scorer.tallies[result.name] for result in results], sums)
        shares = [result.shuffled for result in results if result.shuffled is not None]
        return self._shuffling.ranked(shares, sums) if self._shuffling else None

    def _added_to(self, summary: Summary, pooled: Pooled, notes: list[str]) -> Summary:
        tested = sum(site.test_rows > 0 for site in summary.sites.values())
        is_scored = tested and not pooled.refusal
        notes = _kept_notes(self._federation, notes)
        warnings = [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
        refusals = [pooled.refusal] if tested and pooled.refusal else []
        summary = replace(
            summary,
            target=self._targets,
            scores=Scores(pooled.rows, tested - pooled.sites) if is_scored else None,
            importance=pooled.importance,
            notes=[note for note in notes if not note.startswith(WARNING)],
            warnings=refusals + summary.warnings + warnings,
        )
        return self._scorer.added_to(summary, pooled.sums) if pooled.sums else summary

    def _site_sums(self, agent: Agent) -> Any:
        tally = self._scorer.tallies.get(agent.site.name)
        if tally is None or self._tallied[agent.site.name] < self._fewest:
            return None
        return tally.sums(self._group_rows)


def _scored(agent: Agent) -> ScoredSite:
    shape = agent.objective.adapter.target_shape
    return ScoredSite(len(agent.site.test), shape, known_targets(agent))


def _kept_notes(federation: Federation, notes: list[str]) -> list[str]:
    if federation.encoding is None:
        return notes
    from elmix.tables.notes import kept_notes  # pandas is slow to import

    return kept_notes(notes)


def _names(
    federation: Federation,
) -> tuple[list[str], list[float], list[str], list[tuple[str, int]]]:
    """The targets, their centres, the classes, and each column with its number of inputs."""
    if federation.encoding is None:
        shape = federation.task.input_shape
        return [], [], [], [(f"input {n}", 1) for n in range(shape[0] if len(shape) == 1 else 0)]
    from elmix.tables.encoding import RowEncoder  # pandas is slow to import

    encoder = RowEncoder.from_json(federation.encoding)
    target, columns = encoder.target, [(f.name, f.width) for f in encoder.features]
    return target.names, target.centres, target.classes, columns
