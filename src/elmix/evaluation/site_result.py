"""A site's own result, and the few scores of it that the site tells rank 0."""

from dataclasses import dataclass, replace
from math import isclose
from typing import Any

import numpy as np
import torch

from elmix.agents.agent import Agent
from elmix.core.randomness import seeded_aside
from elmix.data.federation import Federation
from elmix.errors import at_site
from elmix.federation.sums import Sums
from elmix.mixing.messages import SiteOutcome
from elmix.tasks.rows import Rows, TensorRows, spread_indices

RARE_CASES = 5  # a site keeps a count of fewer test cases than this to itself
SAMPLED_ROWS = 256  # of a Dataset, which may be huge


@dataclass(frozen=True)
class Rarity:
    """Which of a site's scores would tell rank 0 how many cases of a rare class it has."""

    errors: bool = False  # all its test labels but a few are of one class
    auc: bool = False  # some class has a few, and their number is in the AUC's denominator

    @classmethod
    def of(cls, agent: Agent, federation: Federation, sums: Sums) -> "Rarity":
        adapter = agent.objective.adapter
        is_told = sums.totals_only and not (sums.group.is_principal or is_known(federation))
        if not (is_told and adapter.task.family.categorical and adapter.fits and agent.site.test):
            return cls()
        parts = [adapter.targets(batch.y).flatten() for batch in sampled(agent, agent.site.test)]
        labels = torch.cat(parts)
        counts = labels[labels >= 0].unique(return_counts=True)[1].tolist() or [0]
        return cls(sum(counts) - max(counts) < RARE_CASES, min(counts) < RARE_CASES)


@dataclass(frozen=True)
class SiteResult:
    """It is made at the site. The site's own summary has all of it."""

    name: str
    outcome: SiteOutcome
    sums: Any  # its `Tally.sums`, or None
    shuffled: np.ndarray | None  # its share of the columns' importance, if it measured one
    rarity: Rarity

    def told(self) -> SiteOutcome:
        """The naive error counts the rare cases, and so does any error that equals it."""
        own = replace(self.outcome, auc=None) if self.rarity.auc else self.outcome
        if not self.rarity.errors:
            return own

        def unless_naive(error: float | None) -> float | None:
            return None if error is None or isclose(error, own.naive or 0) else error

        test, alone = unless_naive(own.test), unless_naive(own.alone)
        gain_error = None if None in (test, alone) else own.gain_error
        own = replace(own, test=test, alone=alone, gain_error=gain_error)
        return replace(own, naive=None, auc=None, one_class=False, withholds=True)


def is_known(federation: Federation) -> bool:
    """If rank 0 hosts a site of a single table, it has read all the rows already."""
    return federation.one_table and bool(federation.layout.hosted(0))


def sampled(agent: Agent, rows: Rows) -> list[TensorRows]:
    """Batches with the targets of all rows that are in memory, or of a sample of a Dataset."""
    if isinstance(rows, TensorRows):
        return [rows]
    with at_site(agent.site.name), seeded_aside(agent.seed):
        parts = spread_indices(len(rows), SAMPLED_ROWS).split(agent.objective.adapter.rows_at_once)
        return [replace(rows.take(part), x=torch.empty(0)) for part in parts]
