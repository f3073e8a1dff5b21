"""Scores of the present models: on test rows at their own sites, on held-out rows at rank 0."""

from collections.abc import Iterable
from math import isfinite, nan

import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.hosted import Agents
from elmix.data.federation import Federation
from elmix.data.rows import TensorRows, spread_indices
from elmix.errors import at_site
from elmix.inference import BATCH_ROWS, predict
from elmix.mixing.round import Mixing
from elmix.randomness import seed_everything
from elmix.runs.records import Evaluation


class Scoring:
    """Every method is collective, and answers on rank 0."""

    def __init__(self, federation: Federation, agents: Agents, mixing: Mixing) -> None:
        self._agents, self._mixing, self._heldout = agents, mixing, federation.heldout
        self._own_rows: list[Tensor] = []
        if self._heldout is not None:
            sites = self._heldout.sites
            self._own_rows = [
                ((sites == site) | (sites < 0)).nonzero().flatten()
                for site in range(len(federation.names))
            ]

    def evaluate(self, most_rows: int) -> Evaluation | None:
        """Score each site on at most `most_rows` test rows and as many held-out rows."""
        scores = [self._test(agent, most_rows) for agent in self._agents.members]
        parts = self._mixing.group.gather(scores)
        heldout = self.heldout_losses(most_rows)
        if not parts:
            return None
        losses, errors = zip(*(score for part in parts for score in part), strict=True)
        return Evaluation(finite(losses), finite(errors), mean(heldout))

    def heldout_losses(self, most_rows: int) -> list[float | None]:
        """Each model's loss on its own site's held-out rows, and on those that name no site."""
        rows = [own[spread_indices(len(own), most_rows)] for own in self._own_rows]
        predictions = self._mixing.own_predictions(rows)
        if self._heldout is None:
            return []
        score, y = self._agents.objective.of_predictions, self._heldout.rows.y
        device = self._agents.flat.device
        return [
            None if outputs is None else score(outputs.to(device), y[chosen].to(device)).item()
            for outputs, chosen in zip(predictions, rows, strict=True)
        ]

    def _test(self, agent: Agent, most_rows: int) -> tuple[float, float]:
        objective, readout = agent.objective, agent.objective.readout
        indices = spread_indices(len(agent.site.test), most_rows)
        if not len(indices):
            return nan, nan
        if not isinstance(agent.site.test, TensorRows):
            seed_everything(agent.seed, self._agents.flat.device)
        totals = torch.zeros(2, dtype=torch.float64, device=self._agents.flat.device)
        with at_site(agent.site.name), torch.no_grad():
            for chosen in indices.split(BATCH_ROWS):
                batch = agent.placed(agent.site.test.take(chosen))
                predictions = readout.predictions(predict(agent.model, batch.x))
                totals[0] += objective.of_predictions(predictions, batch.y) * len(batch)
                if readout.fits:
                    totals[1] += readout.task.errors(predictions, readout.targets(batch.y)).sum()
        loss, error = (totals / len(indices)).tolist()
        return loss, error if readout.fits else nan


def finite(values: Iterable[float | None]) -> list[float | None]:
    return [value if value is not None and isfinite(value) else None for value in values]


def mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in finite(values) if value is not None]
    return sum(known) / len(known) if known else None
