"""What a site would have had without joining. Each site works this out on its own test rows."""

from math import sqrt

import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.tasks.outputs import model_inputs
from elmix.tasks.rows import TensorRows


def row_errors(agent: Agent, model: torch.nn.Module) -> tuple[Tensor, Tensor]:
    """Each test row's error under `model`, and its share of all the weight."""
    adapter, rows = agent.objective.adapter, agent.site.test
    task, errors, weights = adapter.task, [], []
    for indices in torch.arange(len(rows)).split(adapter.rows_at_once):
        batch = rows.take(indices)
        output = task.outputs_of(model, model_inputs(batch, task)).cpu()
        errors.append(task.errors(adapter.predictions(output), targets := task.targets(batch.y)))
        weights.append(task.label_counts(targets) * row_weights(batch))
    return torch.cat(errors), torch.cat(weights) / torch.cat(weights).sum()


def against_alone(agent: Agent, model: torch.nn.Module | None) -> tuple[float | None, float | None]:
    """The error of the `model` trained alone, and the standard error of the agent's gain on it."""
    if model is None or not (len(agent.site.test) and has_error(agent)):
        return None, None
    theirs, shares = row_errors(agent, model)
    if not (rows := int((shares > 0).sum())):
        return None, None
    gains = theirs - row_errors(agent, agent.model)[0]
    scatter = (shares * (gains - shares @ gains)).norm().item()
    return (shares @ theirs).item(), scatter * sqrt(rows / (rows - 1)) if rows > 1 else None


def row_weights(rows: TensorRows) -> Tensor:
    return (torch.ones(len(rows)) if rows.weight is None else rows.weight).cpu().double()


def has_error(agent: Agent) -> bool:
    """The baselines are errors, and would mislead beside a metric of another kind."""
    return agent.objective.adapter.fits and agent.config.metric is None
