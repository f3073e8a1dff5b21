"""What a site would have had without joining. Each site works this out on its own test rows."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.evaluation.site_result import sampled
from elmix.families.clusters import group_pulls
from elmix.tasks.outputs import model_inputs
from elmix.tasks.rows import Rows, TensorRows


@dataclass(frozen=True)
class Comparison:
    """A site's test rows under its model and its two baselines. It never leaves the site."""

    errors: np.ndarray  # (rows, 3): joined, alone and naive, by the family's `ScoringRule`
    variances: np.ndarray  # (rows, 2): what the noise of the targets alone gives each gain
    shares: np.ndarray  # of all the weight, each above zero
    keys: np.ndarray | None  # as `Site.test_groups`
    luck: float  # what chance adds to the naive error, if the training rows are independent

    @property
    def means(self) -> np.ndarray:
        return self.shares @ self.errors

    @property
    def groups(self) -> np.ndarray:
        """Each row's, numbered in the order of the keys."""
        if self.keys is None:
            return np.arange(len(self.shares))
        return np.unique(self.keys, return_inverse=True)[1]

    def pulls(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Of each group on the means of (rows, columns). All of a lone group's may be chance."""
        means = self.shares @ values
        if not groups.any():
            return means[None]
        return group_pulls(self.shares[:, None] * (values - means), self.shares, groups)


@dataclass(frozen=True)
class Baseline:
    alone: float | None = None  # the error of the model trained alone, by the run's metric
    gain_error: float | None = None  # the standard error of the agent's gain on that
    comparison: Comparison | None = None  # None too if an error is not finite


@torch.no_grad()
def against_alone(agent: Agent, model: torch.nn.Module | None) -> Baseline:
    """The agent's model against the `model` trained alone, and against the naive guess."""
    adapter, site = agent.objective.adapter, agent.site
    if model is None or not (len(site.test) and has_error(agent)):
        return Baseline()
    task, known, parts = adapter.task, known_targets(agent), []
    rule = task.family.scoring_rule(known)
    rule.expect(lambda: known_targets(agent, site.test))
    for indices in torch.arange(len(site.test)).split(adapter.rows_at_once):
        batch = site.test.take(indices)
        inputs, targets = model_inputs(batch, task), task.targets(batch.y).cpu()
        both = [adapter.predictions(task.outputs_of(m, inputs).cpu()) for m in (agent.model, model)]
        columns = [task.label_counts(targets) * row_weights(batch)]
        columns += [task.errors(predictions, targets) for predictions in both]
        compared = rule.compare(both[0], both[1], targets)
        parts.append(torch.column_stack([*columns, compared]).numpy())
    rows = np.concatenate(parts)
    if not (kept := rows[:, 0] > 0).any():
        return Baseline()
    weights, (joined, alone), errors, variances = np.split(rows[kept].T, [1, 3, 6])
    shares = weights[0] / weights.sum()
    keys = None if site.test_groups is None else site.test_groups.cpu().numpy()[kept]
    with np.errstate(all="ignore"):
        variances = variances * rule.noise(means := errors @ shares)
        # A mean of n targets misses the true one, which adds 1/n of their variance to its error.
        luck = rule.spread(means) / max(sum(len(y) for y, _ in known) - 1, 1)
        found = Comparison(errors.T, variances.T, shares, keys, luck)
        pulls = found.pulls((alone - joined)[:, None], found.groups)
        error = float(np.linalg.norm(pulls)) if len(pulls) > 1 else None
        is_finite = np.isfinite(errors).all() and np.isfinite(variances).all()
        return Baseline(float(shares @ alone), error, found if is_finite else None)


def known_targets(agent: Agent, rows: Rows | None = None) -> list[tuple[Tensor, Tensor]]:
    """Batches of the site's training targets, or those of `rows`, with their rows' weights."""
    targets, batches = agent.objective.adapter.targets, sampled(agent, rows or agent.site.train)
    return [(targets(batch.y), row_weights(batch)) for batch in batches]


def row_weights(rows: TensorRows) -> Tensor:
    return (torch.ones(len(rows)) if rows.weight is None else rows.weight).cpu().double()


def has_error(agent: Agent) -> bool:
    """The baselines are errors, and would mislead beside a metric of another kind."""
    return agent.objective.adapter.fits and agent.config.metric is None
