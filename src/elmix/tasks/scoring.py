"""The ranks agree on how the model's outputs are read, and on what scores them."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import nn

from elmix.config.components import build_function
from elmix.config.schema import Config
from elmix.distributed.group import Group
from elmix.errors import at_site
from elmix.tasks.inference import first_parameter
from elmix.tasks.loss import Objective
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import Rows, spread_sample
from elmix.tasks.task import Score, Task


@dataclass(frozen=True)
class Scoring:
    task: Task
    loss: Score | None  # the user's

    @classmethod
    def agree(
        cls,
        config: Config,
        model: nn.Module,
        rows: Mapping[str, Rows],
        task: Task,
        group: Group,
        batch_size: int | None,
    ) -> "Scoring":
        """Collective. `rows` are the training rows of this rank's sites, by name."""
        loss = config.agent.loss and build_function("agent.loss", config.agent.loss)
        if isinstance(loss, nn.Module):
            loss.to(first_parameter(model).device)
        scoring = cls(task, loss or None)
        for name in list(rows)[:1] if not loss else ():
            with at_site(name):
                scoring.objective(model, rows[name]).adapter.require_fit(task.outputs)
        return scoring

    def objective(self, model: nn.Module, rows: Rows) -> Objective:
        return Objective(OutputAdapter.of(model, spread_sample(rows, 2), self.task), self.loss)
