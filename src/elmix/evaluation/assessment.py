"""What the summary says of the final models beyond their errors. Only sums leave a site."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.hosted import Agents
from elmix.core.messages import message
from elmix.core.randomness import seeded_aside
from elmix.core.text import WARNING
from elmix.data.federation import Federation
from elmix.errors import at_site
from elmix.evaluation.gain import has_error, row_weights
from elmix.evaluation.importance import Shuffling
from elmix.families.tally import FEWEST_ROWS, ScoredSite, Setup
from elmix.federation.agree import announce
from elmix.federation.per_site import PerSite
from elmix.federation.sums import Sums
from elmix.runs.records import Importance, Scores, Summary
from elmix.tasks.rows import TensorRows, spread_indices

GROUP_ROWS = 5  # the fewest behind a point that a site sends, if it has as many
GUESSED_FROM = 256  # rows of a Dataset


@message
class ModelOutputs:
    """From each rank to every rank, at the end."""

    counts: list[int]  # of the targets or classes that its models score, each count once


@dataclass(frozen=True)
class Gathered:
    sites: list[Any]  # on rank 0, each site's `Tally.sums`, or None
    importance: Importance | None


class Assessment:
    """Watches the last evaluation, so that no model is run on all its test rows again."""

    def __init__(self, federation: Federation, agents: Agents, sums: Sums) -> None:
        """Collective."""
        self._federation, self._agents, self._sums = federation, agents, sums
        self._targets, centres, classes, columns = _names(federation)
        # If rank 0 hosts a site of a single table, it has read all the rows already.
        is_known = federation.one_table and bool(federation.layout.hosted(0))
        self._fewest, self._group_rows = (1, 1) if is_known else (FEWEST_ROWS, GROUP_ROWS)
        self._shuffling: Shuffling | None = None
        reading = federation.task.reading
        if len(columns) > 1 and not (reading.large or reading.needs_labels):
            size = sum(parameter.numel() for parameter in agents.flat.template.parameters())
            self._shuffling = Shuffling.plan(columns, len(federation.names), size)
        tested = [a for a in agents.members if len(a.site.test) and a.objective.adapter.fits]
        own = ModelOutputs(sorted({agent.objective.adapter.task.outputs for agent in tested}))
        outputs = {n for part in announce(sums.group, own) for n in part.counts}
        sites = {agent.site.name: _scored(agent) for agent in tested}
        setup = Setup(sites, outputs, classes or self._targets, centres, self._fewest, sums)
        self._scorer = federation.task.family.scorer(setup)
        self._tallied = dict.fromkeys(sites, 0)  # rows, without those that weigh nothing

    def watch(self, number: int, outputs: Tensor, y: Tensor, weight: Tensor | None) -> None:
        agent = self._agents.members[number]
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

    def naive_error(self, agent: Agent) -> float | None:
        tally = self._scorer.tallies.get(agent.site.name)
        return tally.naive_error if tally and has_error(agent) else None

    @torch.no_grad()
    def gather(self, sites: PerSite) -> Gathered:
        """Collective. A site that has no sums to send has no part in the totals either."""
        members, importance = self._agents.members, None
        own = [self._site_sums(agent) for agent in members]
        hosted = self._federation.layout.hosted(self._sums.group.rank)
        counted = {n: a for n, a, sums in zip(hosted, members, own, strict=True) if sums}
        self._scorer.add_up([self._scorer.tallies[a.site.name] for a in counted.values()])
        if self._shuffling:
            chosen = [agent for n, agent in counted.items() if n in self._shuffling.sites]
            importance = self._shuffling.measure(chosen, self._sums)
        return Gathered(sites.gather(own, None), importance)

    def added_to(self, summary: Summary, found: Gathered) -> Summary:
        pairs = zip(self._federation.names, found.sites, strict=True)
        sites = {name: sums for name, sums in pairs if sums}
        tested = sum(site.test_rows > 0 for site in summary.sites.values())
        scores = Scores(sum(summary.sites[name].test_rows for name in sites), tested - len(sites))
        notes = _kept_notes(self._federation)
        warnings = [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
        summary = replace(
            summary,
            target=self._targets,
            scores=scores if tested else None,
            importance=found.importance,
            notes=[note for note in notes if not note.startswith(WARNING)],
            warnings=summary.warnings + warnings,
        )
        return self._scorer.added_to(summary, sites) if sites else summary

    def _site_sums(self, agent: Agent) -> Any:
        tally = self._scorer.tallies.get(agent.site.name)
        if tally is None or self._tallied[agent.site.name] < self._fewest:
            return None
        return tally.sums(self._group_rows)


def _scored(agent: Agent) -> ScoredSite:
    """The naive guess is made from a sample of a Dataset, as it may be huge."""
    adapter, train = agent.objective.adapter, agent.site.train
    with at_site(agent.site.name), seeded_aside(agent.seed):
        parts = spread_indices(len(train), GUESSED_FROM).split(adapter.rows_at_once)
        batches = [train] if isinstance(train, TensorRows) else map(train.take, parts)
        known = [(adapter.targets(batch.y), row_weights(batch)) for batch in batches]
    return ScoredSite(len(agent.site.test), adapter.target_shape, known)


def _kept_notes(federation: Federation) -> list[str]:
    if federation.encoding is None:
        return federation.notes
    from elmix.tables.notes import kept_notes  # pandas is slow to import

    return kept_notes(federation.notes)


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
