"""Principals started without a training loop."""

import torch

from elmix.config import components
from elmix.config.schema import KernelConfig
from elmix.principals.base import Setting
from elmix.tasks.task import Task

REGRESSION = Task("regression", (1,), 1)


def started(
    name,
    sizes,
    *,
    side=None,
    kernel=None,
    task=REGRESSION,
    targets=None,
    sites=None,
    counts=None,
    has_head=True,
    **options,
):
    principal = components.build("principal", components.choose("principal", name, **options))
    principal.start(
        Setting(
            sizes=torch.as_tensor(sizes),
            side=None if side is None else torch.as_tensor(side, dtype=torch.float64),
            kernel=kernel or KernelConfig(),
            task=task,
            residual=task.residuals,
            targets=targets,
            sites=sites,
            seed=0,
            site_rows=None if counts is None else torch.tensor(counts),
            has_head=has_head,
        )
    )
    return principal
