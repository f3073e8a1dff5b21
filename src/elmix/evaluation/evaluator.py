"""Scores of the present models, worked out wherever the rows are."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import isfinite, nan
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.core.randomness import seed_everything
from elmix.data.federation import Federation
from elmix.errors import at_site
from elmix.evaluation.site_result import Rarity
from elmix.exchange.predictor import Predictor
from elmix.federation.sums import Sums
from elmix.mixing.messages import SiteScores
from elmix.mixing.round import Mixing
from elmix.runs.records import Evaluation
from elmix.runs.scores import mean_of
from elmix.tasks.inference import BATCH_ROWS
from elmix.tasks.loss import Objective, has_own_loss
from elmix.tasks.outputs import model_inputs
from elmix.tasks.rows import Rows, TensorRows, concatenate, spread_indices

# Is shown a hosted agent's number, its model's outputs on test rows, their targets and weights.
Watch = Callable[[int, Tensor, Tensor, Tensor | None], None]


@dataclass(frozen=True)
class _Watched(Objective):
    """Shows each batch's outputs before they are let go."""

    watch: Callable[[Tensor, Tensor, Tensor | None], None]

    def sums_from(
        self, output: Any, predictions: Tensor, y: Tensor, weight: Tensor | None
    ) -> Tensor:
        self.watch(predictions, y, weight)
        return super().sums_from(output, predictions, y, weight)


def _unwatched(*shown: object) -> None:
    pass


@dataclass(frozen=True)
class ScoresBySite(Evaluation):
    heldout: list[float | None]  # each site's held-out loss


class Evaluator:
    """Every method but `scores` is collective, and answers on rank 0."""

    def __init__(self, federation: Federation, agents: Agents, mixing: Mixing, sums: Sums) -> None:
        self._agents, self._mixing, self._heldout = agents, mixing, federation.heldout
        self._sites, self._task = federation.sites, federation.task
        self._predictor = Predictor(agents.flat, federation.task.reading)
        self.rarities = [Rarity.of(agent, federation, sums) for agent in agents.members]
        self.own = Evaluation([], [], None)  # the hosted sites' latest scores, on every rank
        self._own_rows: list[Tensor] = []
        self._frozen: tuple[list[float], list[float | None]] | None = None  # here, and on rank 0
        self.heldout_rows = np.array(mixing.at_sites.counts)  # of each site
        if self._heldout is not None:
            sites = self._heldout.sites
            self._own_rows = [
                ((sites == site) | (sites < 0)).nonzero().flatten()
                for site in range(len(federation.names))
            ]
            self.heldout_rows = np.array([len(own) for own in self._own_rows])

    def evaluate(self, most_rows: int, watch: Watch = _unwatched) -> ScoresBySite | None:
        """Score each site on at most `most_rows` test rows and as many held-out rows."""
        own = self._at_sites([site.test for site in self._sites], most_rows, watch)
        self.own = _by_site(own, [score.heldout_loss for score in own])
        scores, heldout = self._gather(own, most_rows)
        return _by_site(scores, heldout) if scores else None

    def heldout_losses(self, most_rows: int) -> list[float | None]:
        """Each model's loss on its own site's held-out rows, and on those that name no site."""
        if self._mixing.validation.has_rows:
            return self._at_principal(most_rows)
        return self._gather(self._at_sites([None] * len(self._sites), most_rows), most_rows)[1]

    def freeze_heldout(self) -> None:
        """The held-out losses stay as they are now, since the models are to train on those rows."""
        at_principal = self._at_principal(sys.maxsize) if self._mixing.validation.has_rows else []
        self._frozen = self._held(sys.maxsize), at_principal

    def thaw_heldout(self) -> None:
        self._frozen = None

    def _held(self, most_rows: int) -> list[float]:
        if self._frozen:
            return self._frozen[0]
        return self.scores([site.heldout for site in self._sites], most_rows)[:, 0].tolist()

    def _at_sites(
        self, tests: Sequence[Rows | None], most_rows: int, watch: Watch = _unwatched
    ) -> list[SiteScores]:
        tested = self.scores(tests, most_rows, watch).tolist()
        if metric := self._agents.scoring.metric:
            for agent, rows, score in zip(self._agents.members, tests, tested, strict=True):
                if rows:
                    with at_site(agent.site.name):
                        seed_everything(agent.seed, self._agents.flat.device)
                        indices = spread_indices(len(rows), most_rows)
                        score[1] = metric.of(agent.model, agent.objective.adapter, rows, indices)
        held = self._held(most_rows)
        return [SiteScores(test[0], test[1], loss) for test, loss in zip(tested, held, strict=True)]

    def _gather(
        self, own: list[SiteScores], most_rows: int
    ) -> tuple[list[SiteScores], list[float | None]]:
        # A young model predicts the commonest class, so its errors count the rare cases.
        told = [
            SiteScores(nan, nan, score.heldout_loss) if rarity.errors else score
            for score, rarity in zip(own, self.rarities, strict=True)
        ]
        scores = self._mixing.sites.gather(told, SiteScores(nan, nan, nan))
        if self._mixing.validation.has_rows:
            return scores, self._at_principal(most_rows)
        return scores, finite(score.heldout_loss for score in scores)

    def _at_principal(self, most_rows: int) -> list[float | None]:
        if self._frozen:
            return self._frozen[1]
        rows = [own[spread_indices(len(own), most_rows)] for own in self._own_rows]
        absent = set(self._mixing.sites.absent)
        rows = [own[:0] if agent in absent else own for agent, own in enumerate(rows)]
        hosted = [agent.objective for agent in self._agents.members]
        with torch.no_grad():
            return finite(self._mixing.validation.losses(rows, self._agents.custom_loss, hosted))

    @torch.no_grad()
    def scores(
        self, rows: Sequence[Rows | None], most_rows: int, watch: Watch = _unwatched
    ) -> Tensor:
        """(hosted agents, 2): each one's mean loss and error on its rows, NaN without any."""
        indices = [spread_indices(len(own or ()), most_rows) for own in rows]
        sums = torch.zeros(len(rows), 3, dtype=torch.float64, device=self._agents.flat.device)
        stride = self._agents.objective.adapter.rows_at_once if len(rows) else BATCH_ROWS
        for start in range(0, max(map(len, indices), default=0), stride):
            parts = [own[start : start + stride] for own in indices]
            present = {n: own for n, own in enumerate(rows) if own is not None and len(parts[n])}
            for agents, found in self._sums(present, parts, watch):
                sums[agents] += found
        return (sums[:, :2] / sums[:, 2:]).cpu()

    def _sums(
        self, rows: dict[int, Rows], indices: list[Tensor], watch: Watch
    ) -> Iterator[tuple[list[int], Tensor]]:
        """Some hosted agents at a time, with their `Objective.sums`."""
        objective, device = self._agents.objective, self._agents.flat.device
        together = self._agents.steps.in_one_call or has_own_loss(self._agents.flat.template)
        in_memory = all(isinstance(own, TensorRows) for own in rows.values())
        if together and in_memory and not objective.by_batch:
            batches = {number: own.take(indices[number]) for number, own in rows.items()}
            joined = concatenate(list(batches.values()))
            places = torch.arange(len(joined)).split([len(own) for own in indices])
            outputs = self._predictor.on_own_rows(model_inputs(joined, self._task), places, None)
            given, counts = torch.cat([outputs[n] for n in rows]), [len(indices[n]) for n in rows]
            for number, batch in batches.items():
                watch(number, outputs[number], batch.y, batch.weight)
            yield list(rows), objective.sums(given, joined.y, joined.weight, counts)
            return
        for number, own in rows.items():
            agent = self._agents.members[number]
            with at_site(agent.site.name):
                seed_everything(agent.seed, device)
                batch = own.take(indices[number])
                if agent.objective.by_batch:
                    parts = agent.objective.adapter, agent.objective.custom, partial(watch, number)
                    yield [number], _Watched(*parts).sums_of(agent.model, batch)
                else:
                    output = self._task.outputs_of(agent.model, model_inputs(batch, self._task))
                    watch(number, output, batch.y, batch.weight)
                    yield (
                        [number],
                        agent.objective.sums(output, batch.y, batch.weight, [len(batch)]),
                    )


def _by_site(scores: Sequence[SiteScores], heldout: Sequence[float | None]) -> ScoresBySite:
    losses, errors = finite(s.test_loss for s in scores), finite(s.test_error for s in scores)
    return ScoresBySite(losses, errors, mean(heldout), finite(heldout))


def finite(values: Iterable[float | None]) -> list[float | None]:
    return [value if value is not None and isfinite(value) else None for value in values]


def mean(values: Iterable[float | None]) -> float | None:
    return mean_of(finite(values))
