"""A digest of large outputs for the principal: a few positions of a row, and groups of classes.

Class c belongs to group c mod `GROUPS`, whose probability is the sum of its classes'. That needs no
labels, and it keeps a mixture of probabilities linear, as the principal takes it to be.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.task import Reading, Task

POSITIONS = 32
GROUPS = 128


@dataclass(frozen=True)
class Reduction:
    task: Task
    positions: Tensor  # (rows, at most POSITIONS), with the labelled ones first

    @classmethod
    def of(cls, task: Task, y: Tensor, seed: int) -> "Reduction":
        targets = task.targets(y).reshape(len(y), -1)
        order = torch.rand(targets.shape, generator=torch.Generator().manual_seed(seed))
        most = min(POSITIONS, targets.shape[1])
        return cls(task, (order + (targets < 0)).topk(most, largest=False).indices)

    def take(self, rows: Tensor) -> "Reduction":
        return Reduction(self.task, self.positions[rows])

    def predictions(self, output: Tensor, rows: slice) -> Tensor:
        """(rows, groups, positions) logits, from the model's output for some of the rows."""
        logits = self.task.predictions(output)
        logits = logits.reshape(*logits.shape[:2], -1)
        places = self.positions[rows].to(logits.device)[:, None]
        logits = logits.gather(2, places.expand(-1, logits.shape[1], -1))
        if logits.shape[1] <= GROUPS:
            return logits
        logits = F.pad(logits, (0, 0, 0, -logits.shape[1] % GROUPS), value=-torch.inf)
        return logits.unflatten(1, (-1, GROUPS)).logsumexp(1)

    def targets(self, y: Tensor) -> Tensor:
        """(rows, positions)"""
        classes = self.task.targets(y).reshape(len(y), -1).gather(1, self.positions)
        return classes.where(classes < 0, classes % GROUPS)


def reduced_adapter(whole: OutputAdapter, targets: Tensor) -> OutputAdapter:
    """For what a `Reduction` gives, such as these `targets`."""
    task = replace(whole.task, reading=Reading())
    shape = (min(whole.task.outputs, GROUPS), targets.shape[1])
    return OutputAdapter.of_shapes(task, shape, targets, bare=True)
