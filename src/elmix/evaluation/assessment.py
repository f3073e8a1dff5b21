"""What the summary says of the final models beyond their errors. Only sums leave a site."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.hosted import Agents
from elmix.core.messages import message
from elmix.core.text import WARNING
from elmix.data.federation import Federation
from elmix.errors import at_site
from elmix.evaluation.gain import has_error, training_targets
from elmix.evaluation.importance import ShuffledLosses, Shuffling
from elmix.evaluation.scores import (
    FEWEST_ROWS,
    class_scores,
    one_class_warning,
    r_squared,
    target_scores,
)
from elmix.evaluation.tallies import ClassTally, NumberTally, SiteTestSums, Tally
from elmix.federation.sums import Sums
from elmix.runs.records import Scores, Summary

log = logging.getLogger(__name__)

MOST_CLASSES = 100  # the rarer ones are counted together
GROUP_ROWS = 5  # the fewest behind a point that a site sends, if it has as many


@message
class CommonClasses:
    """From each rank to rank 0, at the end of a classification."""

    classes: list[int]  # how many the models score, which differs if sites have heads of their own
    counts: dict[int, int]  # if those are many: the training labels of each site's commonest


@message
class RankTestSums:
    """From each rank to rank 0, at the end."""

    sites: dict[str, SiteTestSums]
    cells: np.ndarray | None  # of the confusion matrix, summed over those sites
    shuffled: list[ShuffledLosses]


class Assessment:
    """Watches the last evaluation, so that no model is run on all its test rows again."""

    def __init__(self, federation: Federation, agents: Agents, sums: Sums) -> None:
        """Collective."""
        self._federation, self._agents, self._group = federation, agents, sums.group
        self._targets, self._centres, self._classes, columns = _names(federation)
        # If rank 0 hosts a site of a single table, it has read all the rows already.
        is_known = federation.one_table and bool(federation.layout.hosted(0))
        self._fewest, self._group_rows = (1, 1) if is_known else (FEWEST_ROWS, GROUP_ROWS)
        self._shuffling: Shuffling | None = None
        reading = federation.task.reading
        if len(columns) > 1 and not (reading.large or reading.needs_labels):
            size = sum(parameter.numel() for parameter in agents.flat.template.parameters())
            self._shuffling = Shuffling.plan(columns, len(federation.names), size)
        self._tallies: dict[str, Tally] = {}
        self._outputs, self._listed, self._classes_differ = 0, np.arange(0), False
        tested = [a for a in agents.members if len(a.site.test) and a.objective.adapter.fits]
        if federation.task.kind == "classification":
            self._start_classes(tested)
            return
        for agent in tested:
            with at_site(name := agent.site.name):
                adapter, rows = agent.objective.adapter, len(agent.site.test)
                self._tallies[name] = NumberTally(adapter, rows, training_targets(agent))

    def watch(self, number: int, outputs: Tensor, y: Tensor) -> None:
        if tally := self._tallies.get(self._agents.members[number].site.name):
            tally.add(outputs, y)

    def naive_error(self, agent: Agent) -> float | None:
        tally = self._tallies.get(agent.site.name)
        return tally.naive_error if tally and has_error(agent) else None

    def gather(self) -> list[RankTestSums]:
        """Collective: on rank 0, the sums of the ranks that are present."""
        return list(filter(None, self._group.gather(self._own_sums())))

    def added_to(self, summary: Summary, parts: list[RankTestSums]) -> Summary:
        sums = {name: site for part in parts for name, site in part.sites.items()}
        shuffled = [site for part in parts for site in part.shuffled]
        notes = _kept_notes(self._federation)
        warnings = summary.warnings + [
            n.removeprefix(WARNING) for n in notes if n.startswith(WARNING)
        ]
        tested = sum(site.test_rows > 0 for site in summary.sites.values())
        own = list(sums.values())
        scores = Scores(sum(site.rows for site in own), tested - len(own))
        if own and self._outputs:
            cells = np.sum([p.cells.astype(np.int64) for p in parts if p.cells is not None], 0)
            names = [self._classes[n] if self._classes else str(n) for n in self._listed]
            found = class_scores(own, cells, names, self._outputs - len(names))
            if self._classes_differ:  # a class's number means something else at each site
                found = replace(found, classes=[], other_classes=0, confusion=[], calibration=[])
            scores = replace(scores, classification=found)
            warnings = one_class_warning(sums, self._classes) + warnings
        elif own:
            scores = replace(scores, targets=target_scores(own, self._targets, self._centres))
        sites = {
            name: replace(
                summary.sites[name],
                r2=None if site.moments is None else r_squared(site.moments),
                auc=site.auc,
                test_labels=site.labels or None,
            )
            for name, site in sums.items()
        }
        return replace(
            summary,
            sites=summary.sites | sites,
            target=self._targets,
            scores=scores if tested else None,
            importance=self._shuffling.pooled(shuffled) if self._shuffling else None,
            notes=[note for note in notes if not note.startswith(WARNING)],
            warnings=warnings,
        )

    def _start_classes(self, tested: list[Agent]) -> None:
        """The ranks agree on the classes to tell apart, which are all unless there are many."""
        sizes = sorted({agent.objective.adapter.task.outputs for agent in tested})
        common: Counter[int] = Counter()
        guesses = []
        for agent in tested:
            with at_site(agent.site.name):
                known = [part.cpu().numpy() for part in training_targets(agent)]
            found, counts = np.unique(
                np.concatenate([part[part >= 0] for part in known]), return_counts=True
            )
            order = np.argsort(-counts, kind="stable")[:MOST_CLASSES]
            guesses.append(np.array(found[order[0]] if len(found) else 0))
            if (
                self._agents.task.reading.form == "binary"
                and len({p.shape[1:] for p in known}) == 1
            ):
                labels = np.concatenate(known)  # each gets a guess of its own
                guesses[-1] = np.asarray((labels == 1).sum(0) > (labels == 0).sum(0), np.int64)
            if sizes[-1] > MOST_CLASSES:
                common.update(
                    {int(found[n]): int(counts[n]) for n in order if counts[n] >= self._fewest}
                )
        parts = list(filter(None, self._group.gather(CommonClasses(sizes, dict(common)))))
        self._classes_differ = len({size for part in parts for size in part.classes}) > 1
        self._outputs, listed = self._group.broadcast(_commonest(parts) if parts else None)
        self._listed = np.array(listed, np.int64)
        slots = np.full(self._outputs + 1, len(listed))
        slots[self._listed] = np.arange(len(listed))
        for agent, guess in zip(tested, guesses, strict=True):
            adapter, rows = agent.objective.adapter, len(agent.site.test)
            self._tallies[agent.site.name] = ClassTally(adapter, rows, guess, self._listed, slots)

    @torch.no_grad()
    def _own_sums(self) -> RankTestSums:
        size = len(self._listed) + 1
        cells = np.zeros((2, size, size), np.int64) if self._outputs else None
        sites, shuffled, shuffling = {}, [], self._shuffling
        hosted = self._federation.layout.hosted(self._group.rank)
        for index, agent in zip(hosted, self._agents.members, strict=True):
            tally = self._tallies.get(name := agent.site.name)
            if not (
                tally
                and len(agent.site.test) >= self._fewest
                and (sums := tally.sums(self._group_rows))
            ):
                continue
            sites[name] = sums
            if isinstance(tally, ClassTally) and cells is not None:
                tally.count_into(cells)
            if shuffling and index in shuffling.sites:
                try:
                    shuffled.append(shuffling.at(agent))
                except Exception as error:  # a user's model may refuse rows that cannot occur
                    log.warning("no columns are ranked: shuffled rows raised %r", error)
                    shuffling = None
        if cells is not None:  # with many classes, this is a rank's largest message
            cells = cells.astype(np.min_scalar_type(-1 - cells.max()))
        return RankTestSums(sites, cells, list(filter(None, shuffled)))


def _commonest(parts: list[CommonClasses]) -> tuple[int, list[int]]:
    """The number of classes, and those to list. The first ones fill any places that are left."""
    classes = max((size for part in parts for size in part.classes), default=0)
    counts = Counter(dict.fromkeys(range(min(classes, MOST_CLASSES)), 0))
    for part in parts:
        counts.update(part.counts)
    return classes, sorted(sorted(counts, key=lambda n: (-counts[n], n))[:MOST_CLASSES])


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
