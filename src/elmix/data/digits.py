"""scikit-learn's bundled 8×8 digits, dealt among sites."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from elmix.config.built_in import DigitsOptions
from elmix.core.seeds import derive_seed
from elmix.data.federation import DataContext, Federation, Side
from elmix.data.splitting import generated_federation
from elmix.errors import InputError
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Task

CLASSES = 10
FEWEST_ROWS = 3  # one each to train on, hold out and test
# Grey levels run from 0 to 16. Fixed numbers, so that no statistic is taken from test rows.
GREY_CENTRE, GREY_SCALE = 4.0, 6.0


def digits(options: DigitsOptions, context: DataContext) -> Federation:
    images, labels = _load()
    agents = context.agents
    if agents * FEWEST_ROWS > len(labels):
        raise InputError(
            f"agents: the {len(labels)} digits are enough for {len(labels) // FEWEST_ROWS} sites,"
            f" not {agents}; data=synthetic makes any number"
        )
    generator = np.random.default_rng(derive_seed(context.seed, "digits"))
    if options.split == "dirichlet":
        fewest = max(FEWEST_ROWS, min(10, len(labels) // agents))
        dealt = deal_by_dirichlet(labels.numpy(), agents, options.concentration, fewest, generator)
    else:
        dealt = np.array_split(generator.permutation(len(labels)), agents)
    rotated = options.split == "rotated"
    angles = torch.linspace(0, options.max_angle, agents, dtype=torch.float64)

    def rows_of(site: int) -> TensorRows:
        x = images[dealt[site]]
        x = _rotate(x, angles[site]) if rotated else x
        return TensorRows((x - GREY_CENTRE) / GREY_SCALE, labels[dealt[site]])

    how = f"rotated by 0° to {options.max_angle:g}°" if rotated else f"{options.split} split"
    task = Task("classification", (1, 8, 8), CLASSES)
    side = Side(["angle"], angles[:, None]) if rotated else None
    return generated_federation(rows_of, options, context, task, side, f"Digits, {how}")


def _load() -> tuple[Tensor, Tensor]:
    # Importing scikit-learn costs each rank about a second, and reading its file does not.
    spec = find_spec("sklearn")
    path = Path((spec and spec.origin) or "").parent / "datasets" / "data" / "digits.csv.gz"
    if path.is_file():
        table = np.loadtxt(path, delimiter=",")
        pixels, labels = table[:, :-1], table[:, -1]
    else:
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
    return torch.tensor(pixels).float().view(-1, 1, 8, 8), torch.tensor(labels).long()


def _rotate(images: Tensor, degrees: Tensor) -> Tensor:
    cos, sin = degrees.deg2rad().cos().item(), degrees.deg2rad().sin().item()
    turn = torch.tensor([[cos, -sin, 0], [sin, cos, 0]]).expand(len(images), 2, 3)
    grid = F.affine_grid(turn, list(images.shape), align_corners=False)
    return F.grid_sample(images, grid, align_corners=False)


def deal_by_dirichlet(
    labels: NDArray[np.int64],
    agents: int,
    concentration: float,
    fewest: int,
    generator: np.random.Generator,
) -> list[NDArray[np.int64]]:
    dealt: list[list[int]] = [[] for _ in range(agents)]
    for label in range(CLASSES):
        rows = generator.permutation(np.flatnonzero(labels == label))
        shares = generator.dirichlet(np.full(agents, concentration))
        cuts = (np.cumsum(shares)[:-1] * len(rows)).astype(int)
        for site, part in zip(dealt, np.split(rows, cuts), strict=True):
            site.extend(part)
    for site in dealt:
        while len(site) < fewest:
            site.append(max(dealt, key=len).pop())
    return [np.array(site) for site in dealt]
