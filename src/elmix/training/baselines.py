"""What a site would have had without joining. Each site works this out on its own test rows."""

from dataclasses import replace
from math import sqrt

import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.recipe import sized
from elmix.config.components import choose
from elmix.config.schema import Config, CorruptConfig
from elmix.data.federation import Federation
from elmix.distributed.layout import Layout
from elmix.tasks.inference import BATCH_ROWS, predict
from elmix.tasks.rows import TensorRows

NO_ROWS = TensorRows(torch.empty(0), torch.empty(0))


def training_alone(
    config: Config, federation: Federation, sizes: list[int]
) -> tuple[Config, Federation]:
    """A run in which this rank's sites train by themselves, with the same model and recipe."""
    has_rows = any(site.heldout for site in federation.sites)
    changes = {
        "principal": choose("principal", "local"),
        "agent": sized(config.agent, sizes, config.rounds, alone=True),
        "stop": config.stop.model_copy(
            update={"tolerance": 0} | ({} if has_rows else {"keep_best": False, "no_gain": None})
        ),
        "corrupt": CorruptConfig(),  # wrong labels are in the rows already
        "exchange": "all_gather",
        "participation": 1.0,
        "measure_alone": False,
        "min_sites": None,
        "init_from": None,
    }
    sites = [replace(site, test=NO_ROWS) for site in federation.sites]
    own = Federation([site.name for site in sites], Layout((len(sites),)), sites, federation.task)
    return config.model_copy(update=changes), own


def row_errors(agent: Agent, model: torch.nn.Module) -> Tensor:
    """Each test row's share of the metric, under `model`."""
    adapter, rows = agent.objective.adapter, agent.site.test
    errors = []
    for indices in torch.arange(len(rows)).split(BATCH_ROWS):
        batch = rows.take(indices)
        predictions = adapter.predictions(predict(model, batch.x).cpu())
        errors.append(adapter.task.errors(predictions, adapter.targets(batch.y)))
    return torch.cat(errors)


def against_alone(agent: Agent, model: torch.nn.Module | None) -> tuple[float | None, float | None]:
    """The error of the `model` trained alone, and the standard error of the agent's gain on it."""
    if model is None or not (len(agent.site.test) and agent.objective.adapter.fits):
        return None, None
    theirs = row_errors(agent, model)
    gains = theirs - row_errors(agent, agent.model)
    spread = gains.std().item() / sqrt(len(gains)) if len(gains) > 1 else None
    return theirs.mean().item(), spread


def naive_error(agent: Agent) -> float | None:
    """Of the site's own mean or commonest class. A Dataset is not read through for this."""
    adapter, train, test = agent.objective.adapter, agent.site.train, agent.site.test
    if not (isinstance(train, TensorRows) and isinstance(test, TensorRows) and len(test)):
        return None
    if not adapter.fits:
        return None
    known, truth = adapter.targets(train.y), adapter.targets(test.y)
    if adapter.task.kind == "classification":
        return (truth != known.flatten().mode().values).double().mean().item()
    return adapter.task.errors(known.mean(0).expand_as(truth), truth).mean().item()
