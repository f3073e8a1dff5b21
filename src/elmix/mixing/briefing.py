"""What rank 0 alone knows, checked and put in the form that a principal takes."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from elmix.config.schema import KernelConfig
from elmix.data.federation import HeldoutRows
from elmix.errors import InputError
from elmix.principals.base import Principal, Setting
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import input_tensors
from elmix.tasks.task import Score, Task


@dataclass(frozen=True)
class Briefing:
    task: Task
    heldout: HeldoutRows | None
    side: Tensor | None
    kernel: KernelConfig
    residual: Score | None
    seed: int

    def start(self, principal: Principal, model: nn.Module, sizes: Tensor) -> OutputAdapter | None:
        """Start the principal. Returns how to read the model's outputs on held-out rows."""
        residual: Score = self.task.residuals
        task, adapter, targets, sites = self.task, None, None, None
        if self.heldout is not None and len(self.heldout.rows):
            rows, sites = self.heldout.rows, self.heldout.sites
            if not all(values.isfinite().all() for values in (*input_tensors(rows.x), rows.y)):
                raise InputError("the held-out rows contain NaN or infinite values")
            adapter = OutputAdapter.of(model, rows.take(torch.arange(min(len(rows), 2))), task)
            task, targets = adapter.task, adapter.targets(rows.y)
            if self.residual is not None:
                residual = _one_a_row(adapter.adapt(self.residual))
            elif principal.needs_heldout:
                adapter.require_fit(int(targets.max()) + 1)
        elif principal.needs_heldout:
            raise InputError(
                f"the {type(principal).__name__.lower()} principal needs held-out rows, and there"
                " are none: set data.heldout_share or data.heldout, or give Mixer `heldout`"
            )
        principal.start(
            Setting(sizes, self.side, self.kernel, task, residual, targets, sites, self.seed)
        )
        return adapter


def _one_a_row(residual: Score) -> Score:
    def checked(predictions: Tensor, targets: Tensor) -> Tensor:
        values = torch.as_tensor(residual(predictions, targets))
        if values.numel() != len(predictions):
            raise InputError(
                f"residual: the function must give one number a row, but gave shape"
                f" {tuple(values.shape)} for {len(predictions)} rows"
            )
        return values.reshape(-1).double()

    return checked
