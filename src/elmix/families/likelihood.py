"""What `model=tabular` needs of a kind of target."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from elmix.config.tuning import Tuning


class Fit(NamedTuple):
    """Of each member on each row. Only the misfit has a gradient."""

    misfit: Tensor
    pull: Tensor  # the misfit's derivative in the scores
    mean: Tensor
    plain: Tensor  # sums over the outputs to the task's own loss


class Likelihood(Protocol):
    """Scores are (..., B rows, 2 experts, E members, O outputs)."""

    unit: float  # of a score, in deviations of a standardised number
    scale: float  # of the whole objective

    def __init__(self, tuning: Tuning) -> None: ...

    def encode(self, y: Tensor, rows: torch.Size, scores: Tensor) -> Tensor:
        """The targets as (..., B, O)."""

    def mean(self, scores: Tensor, bend: Tensor) -> Tensor:
        """The inverse link, to the scale on which members and experts are averaged."""

    def fit(self, scores: Tensor, bend: Tensor, y: Tensor, precision: Tensor) -> Fit: ...

    def validation(
        self, blended: Tensor, experts: Tensor, y: Tensor, log_noise: Tensor, precision: Tensor
    ) -> Tensor:
        """(..., B), from the experts' out-of-fold means (..., B, 2, O) and their blend."""

    def variance(self, mean: Tensor, log_noise: Tensor) -> Tensor:
        """Of a target about its mean (..., B, O), given the learnt noise (..., 1, O)."""

    def usual(self, y: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The centre and the deviation of a site's targets, for `draw_in`."""

    def draw_in(self, mean: Tensor, centre: Tensor, deviation: Tensor, kept: Tensor) -> Tensor:
        """The mean, with only the share `kept` of its excess over the site's usual range."""

    def output(self, mean: Tensor) -> Tensor:
        """What the task takes as a prediction."""
