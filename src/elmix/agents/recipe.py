"""How `experiment=auto` trains: its optimiser, its schedule, and the sizes that follow the data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from elmix.config.schema import AgentConfig

# Adam's usual tiny ε keeps flat directions oscillating, which blows rounding errors up into
# another model. This one lets them settle.
EPSILON = 2e-3
WARM_UP = 20  # steps
DECAY = 0.7  # the last share of the run, over which the rate falls to zero
USUAL_ROWS = 5000
STEPS, ALONE_STEPS = 500, 150  # at that many rows
REFITTED_STEPS = 280  # instead, before the test and again after it
# Alone, in batches that follow the site's size: at every site, and again at the few that fall back.
TRIAL_STEPS, FALLBACK_STEPS = 80, 240


def adamw(parameters: Sequence[Tensor], lr: float, epoch: float = 1.0) -> torch.optim.Optimizer:
    """With many steps in an `epoch` the decay is weaker, so that it forgets no faster in rows."""
    decay = 0.2 * min(1, 20 / epoch)
    return torch.optim.AdamW(parameters, lr, (0.9, 0.98), EPSILON, decay, fused=True)


def warmup_decay(
    optimizer: torch.optim.Optimizer, total_steps: int
) -> torch.optim.lr_scheduler.LRScheduler:
    """A short warm-up, a plateau, and a line down to zero."""
    return torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / WARM_UP, 1, (1 - step / total_steps) / DECAY)
    )


def step_rows(sizes: Sequence[int]) -> float:
    """Of all sites together."""
    return 256 * max(1, sum(sizes) / USUAL_ROWS) ** 0.4


def batches_alone(rows: int, sizes: Sequence[int]) -> int:
    """In a step of a site with that many rows, so that many small sites do not starve it."""
    return max(1, round(len(sizes) * min(rows / sum(sizes), 0.5)))


def sized(
    config: AgentConfig, sizes: Sequence[int], rounds: int, alone: bool, usual: int | None = None
) -> AgentConfig:
    """The settings with a number for each "auto". The work grows more slowly than the rows."""
    scale, usual = sum(sizes) / USUAL_ROWS, usual or (ALONE_STEPS if alone else STEPS)
    steps, rows = usual * max(0.4, scale**0.5), step_rows(sizes)
    batch = max(4, round(rows / len(sizes)))
    if alone:
        steps, batch = usual * max(1, scale) ** 0.5, max(8, round(2 * rows / len(sizes)))
    chosen = {"shared_steps": max(round(steps / rounds), 1), "batch_size": batch}
    return config.model_copy(
        update={k: v for k, v in chosen.items() if getattr(config, k) == "auto"}
    )
