"""Permutation importance: how far the test loss rises when a column is shuffled within a site."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.core.randomness import seeded_aside
from elmix.core.seeds import derive_seed
from elmix.federation.sums import Sums
from elmix.runs.records import ColumnImportance, Importance
from elmix.tasks.inference import Item, call, evaluating, main_output, outputs_by_batch
from elmix.tasks.rows import TensorRows, spread_indices, spread_sample

log = logging.getLogger(__name__)

MOST_COLUMNS = 30  # that a site shuffles
MOST_SITES = 64
SITE_ROWS = 16  # fewer sites take part rather than each with fewer rows than this
LEAST_ROWS, MOST_ROWS = 64, 2048  # over all sites
WORK = 2**28  # rows times parameters, for one column
REPEATS = 4  # shuffles of each row, at a site that has few
NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Shuffling:
    """The work is bounded, whatever the numbers of sites, rows, columns and parameters."""

    names: list[str]
    column_of: Tensor  # each input's column
    sites: set[int]  # that take part
    rows: int  # at each of them

    @classmethod
    def plan(cls, columns: Sequence[tuple[str, int]], sites: int, parameters: int) -> "Shuffling":
        """`columns` has each one's name and its number of inputs."""
        rows = min(max(WORK // parameters, LEAST_ROWS), MOST_ROWS)
        chosen = spread_indices(sites, min(rows // SITE_ROWS, MOST_SITES)).tolist()
        column_of = torch.repeat_interleave(torch.tensor([width for _, width in columns]))
        return cls([name for name, _ in columns], column_of, set(chosen), rows // len(chosen))

    def shares(self, agents: Sequence[Agent]) -> dict[str, np.ndarray]:
        """By site. A column that a site did not shuffle counts as having no effect there."""
        found = {}
        try:
            for agent in agents:
                found[agent.site.name] = self._at(agent)
        except Exception as error:  # a user's model may refuse rows that cannot occur
            log.warning("no columns are ranked: shuffled rows raised %r", error)
        return found

    def ranked(self, shares: Sequence[np.ndarray], sums: Sums) -> Importance | None:
        """Collective."""
        own = sum(shares, np.zeros((len(self.names) + 1, 2)))
        total = sums.total("shuffled losses", own[None])
        rows, sites = map(round, total[-1])
        if not sites:
            return None
        rises, squares = total[:-1].T / rows
        errors = np.sqrt((squares - rises**2).clip(0) / (rows - 1))
        top = np.argsort(-rises, kind="stable")[:MOST_COLUMNS]
        columns = [ColumnImportance(self.names[n], float(rises[n]), float(errors[n])) for n in top]
        return Importance(rows, sites, columns, len(self.names) - len(top))

    def _at(self, agent: Agent) -> np.ndarray:
        """(columns + 1, 2): sums of the rise in the loss and of its square; then rows and sites.

        All are zero unless there are several test rows, and each is one list of numbers.
        """
        share = np.zeros((len(self.names) + 1, 2))
        with seeded_aside(agent.seed):
            rows = agent.placed(spread_sample(agent.site.test, self.rows))
        count, x = len(rows), rows.x
        if not (isinstance(x, Tensor) and x.is_floating_point() and count > 1):
            return share
        if x.shape[1:] != self.column_of.shape:
            return share
        # Going round a random circle, no row gets its own value back.
        order = np.random.default_rng(derive_seed(agent.seed, "importance")).permutation(count)
        repeats = min(REPEATS, self.rows // count, count - 1)
        donors = x[np.concatenate([np.roll(order, step + 1) for step in range(repeats)])]
        rows = rows.take(torch.from_numpy(np.tile(order, repeats)))
        if (columns := self._likeliest(agent, rows, donors)) is None:
            return share
        wanted = torch.cat([torch.tensor([-1]), columns])  # the first leaves the rows as they are
        parts = wanted.split(max(NUMBERS_AT_ONCE // donors.numel(), 1))
        losses = torch.cat([self._losses(agent, rows, donors, part) for part in parts])
        rises = (losses[1:] - losses[0]).view(len(columns), repeats, count).mean(1)
        sums = torch.stack([rises.sum(1), rises.square().sum(1)], 1)
        if sums.isfinite().all():
            share[columns.numpy()], share[-1] = sums.numpy(), (count, 1)
        return share

    def _losses(self, agent: Agent, rows: TensorRows, donors: Tensor, columns: Tensor) -> Tensor:
        """(columns, rows), with each of those columns in turn taken from the donors."""
        assert isinstance(rows.x, Tensor)
        swapped = (self.column_of == columns[:, None]).to(donors.device)
        x, y = (
            donors.where(swapped[:, None], rows.x).flatten(0, 1),
            torch.cat([rows.y] * len(columns)),
        )

        def score(output: object, part: slice) -> Tensor:
            return agent.objective.by_row(main_output(output, _item(agent)), y[part])

        batch = agent.objective.adapter.task.batch_rows
        losses = torch.cat(outputs_by_batch(agent.model, x, None, batch, score))
        return losses.cpu().double().view(len(columns), -1)

    def _likeliest(self, agent: Agent, rows: TensorRows, donors: Tensor) -> Tensor | None:
        """Of many columns, those whose shuffling changes the loss most to first order."""
        if len(self.names) <= MOST_COLUMNS:
            return torch.arange(len(self.names))
        assert isinstance(rows.x, Tensor)
        effects, size = torch.zeros(len(self.names)), agent.objective.adapter.task.batch_rows
        size = min(size, agent.order.size or size)  # a backward pass needs the memory of training
        with evaluating(agent.model) as buffers, torch.enable_grad():
            for x, y, donor in zip(*(t.split(size) for t in (rows.x, rows.y, donors)), strict=True):
                x = x.clone().requires_grad_()
                try:
                    output = main_output(call(agent.model, x.clone(), buffers), _item(agent))
                    (slopes,) = torch.autograd.grad(agent.objective.by_row(output, y).sum(), x)
                except RuntimeError:  # the model has no gradient in its inputs
                    return None
                changes = (slopes * (donor - x.detach())).abs().sum(0).float().cpu()
                effects.index_add_(0, self.column_of, changes)
        return effects.argsort(descending=True, stable=True)[:MOST_COLUMNS]


def _item(agent: Agent) -> Item:
    return agent.objective.adapter.task.reading.item
