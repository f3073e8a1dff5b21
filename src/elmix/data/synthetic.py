"""Linear regression whose true coefficients vary smoothly with the side information s."""

import math

import torch

from elmix.config.built_in import SyntheticOptions
from elmix.core.seeds import derive_seed
from elmix.data.federation import DataContext, Federation, Side
from elmix.data.splitting import generated_federation
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Task


def synthetic(options: SyntheticOptions, context: DataContext) -> Federation:
    """y = x·(a + variation · (b cos πs + c sin πs)) + noise, with s spread over [0, 1]."""

    def stream(*purpose: str | int) -> torch.Generator:
        return torch.Generator().manual_seed(derive_seed(context.seed, "synthetic", *purpose))

    s = torch.linspace(0, 1, context.agents, dtype=torch.float64)
    a, b, c = torch.randn(3, options.features, 1, generator=stream()) / math.sqrt(options.features)

    def rows_of(site: int) -> TensorRows:
        generator, angle = stream(site), math.pi * s[site].item()
        coefficients = a + options.variation * (b * math.cos(angle) + c * math.sin(angle))
        x = torch.randn(options.rows, options.features, generator=generator)
        noise = options.noise * torch.randn(options.rows, 1, generator=generator)
        return TensorRows(x, x @ coefficients + noise)

    task = Task("regression", (options.features,), 1)
    side = Side(["s"], s[:, None])
    return generated_federation(rows_of, options, context, task, side, "Synthetic data")
