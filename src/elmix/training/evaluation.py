"""Scores of the present models: on test rows at their own sites, on held-out rows at rank 0."""

from collections.abc import Iterable, Iterator
from math import isfinite

import numpy as np
import torch
from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.core.randomness import seed_everything
from elmix.data.federation import Federation
from elmix.errors import at_site
from elmix.exchange.predictor import Predictor
from elmix.mixing.round import Mixing
from elmix.runs.records import Evaluation
from elmix.runs.scores import mean_of
from elmix.tasks.inference import BATCH_ROWS, predict
from elmix.tasks.rows import TensorRows, concatenate, spread_indices


class Evaluator:
    """Every method is collective, and answers on rank 0."""

    def __init__(self, federation: Federation, agents: Agents, mixing: Mixing) -> None:
        self._agents, self._mixing, self._heldout = agents, mixing, federation.heldout
        self._predictor = Predictor(agents.flat)
        self._own_rows: list[Tensor] = []
        if self._heldout is not None:
            sites = self._heldout.sites
            self._own_rows = [
                ((sites == site) | (sites < 0)).nonzero().flatten()
                for site in range(len(federation.names))
            ]
        self.heldout_rows = np.array([len(own) for own in self._own_rows])  # of each site

    def evaluate(self, most_rows: int) -> Evaluation | None:
        """Score each site on at most `most_rows` test rows and as many held-out rows."""
        with torch.no_grad():
            parts = self._mixing.group.gather(self._test(most_rows))
        heldout = self.heldout_losses(most_rows)
        if not parts:
            return None
        losses, errors = torch.cat(parts).T.tolist()
        return Evaluation(finite(losses), finite(errors), mean(heldout))

    def heldout_losses(self, most_rows: int) -> list[float | None]:
        """Each model's loss on its own site's held-out rows, and on those that name no site."""
        rows = [own[spread_indices(len(own), most_rows)] for own in self._own_rows]
        predictions = self._mixing.validation.own_predictions(rows)
        if self._heldout is None:
            return []
        given = [outputs for outputs in predictions if outputs is not None]
        if not given:
            return [None] * len(rows)
        device = self._agents.flat.device
        y = self._heldout.rows.y[torch.cat(rows)].to(device)
        counts = [len(own) for own in rows]
        return finite(self._agents.objective.means(torch.cat(given).to(device), y, counts).tolist())

    def _test(self, most_rows: int) -> Tensor:
        """(hosted agents, 2): the mean test loss and error, NaN without rows."""
        members, objective = self._agents.members, self._agents.objective
        device = self._agents.flat.device
        indices = [spread_indices(len(agent.site.test), most_rows) for agent in members]
        sums = torch.zeros(len(members), 2, dtype=torch.float64, device=device)
        for start in range(0, max(map(len, indices)), BATCH_ROWS):
            parts = [own[start : start + BATCH_ROWS] for own in indices]
            for agents, outputs, y in self._test_outputs(parts):
                counts = [len(parts[agent]) for agent in agents]
                predictions, y = objective.adapter.predictions(outputs), y.to(device)
                means = [
                    f(predictions, y, counts) for f in (objective.means, objective.mean_errors)
                ]
                weights = torch.tensor(counts, device=device)[:, None]
                sums[agents] += torch.stack(means, 1) * weights
        return sums.cpu() / torch.tensor([len(own) for own in indices])[:, None]

    def _test_outputs(self, indices: list[Tensor]) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Some hosted agents at a time, with their outputs and targets laid end to end."""
        members, counts = self._agents.members, [len(own) for own in indices]
        present = [number for number, count in enumerate(counts) if count]
        if self._agents.stacked and all(isinstance(a.site.test, TensorRows) for a in members):
            rows = concatenate([members[n].site.test.take(indices[n]) for n in present])
            outputs = self._predictor.on_own_rows(
                rows.x, torch.arange(len(rows)).split(counts), None
            )
            yield present, torch.cat([outputs[number] for number in present]), rows.y
            return
        for number in present:
            agent = members[number]
            with at_site(agent.site.name):
                seed_everything(agent.seed, self._agents.flat.device)
                rows = agent.site.test.take(indices[number])
                yield [number], predict(agent.model, rows.x), rows.y


def finite(values: Iterable[float | None]) -> list[float | None]:
    return [value if value is not None and isfinite(value) else None for value in values]


def mean(values: Iterable[float | None]) -> float | None:
    return mean_of(finite(values))
