"""What `model=tabular` needs of a kind of target."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from elmix.config.tuning import Tuning


class Fit(NamedTuple):
    """Of each member on each row. Only the misfit has a gradient."""

    misfit: Tensor
    pull: Tensor  # the misfit's derivative in the scores
    mean: Tensor
    plain: Tensor  # sums over the outputs to the task's own loss


class Likelihood(ABC):
    """Scores are (..., B rows, 2 experts, E members, O outputs)."""

    unit: float  # of a score, in deviations of a standardised number
    scale: float  # of the whole objective
    coupling = 1.0  # the most by which a sum over the outputs varies more than if they were apart
    has_baseline = False  # the experts give one score, to which a baseline adds each output's own

    def retuned(self, tuning: Tuning) -> Tuning:
        """The constants of the rest of the model."""
        return tuning

    @abstractmethod
    def encode(self, y: Tensor, rows: torch.Size, scores: Tensor) -> Tensor:
        """The targets as (..., B, O)."""

    @abstractmethod
    def mean(self, scores: Tensor, bend: Tensor) -> Tensor:
        """The inverse link, to the scale on which members and experts are averaged."""

    @abstractmethod
    def fit(self, scores: Tensor, bend: Tensor, y: Tensor, precision: Tensor) -> Fit: ...

    @abstractmethod
    def validation(
        self, blended: Tensor, experts: Tensor, y: Tensor, log_noise: Tensor, precision: Tensor
    ) -> Tensor:
        """(..., B), from the experts' out-of-fold means (..., B, 2, O) and their blend."""

    @abstractmethod
    def variance(self, mean: Tensor, log_noise: Tensor) -> Tensor:
        """Of a target about its mean (..., B, O), given the learnt noise (..., 1, O)."""

    def as_regression(self, first: Tensor, second: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        """Two means and their targets, on a scale on which least squares can blend them."""
        return first, second, y

    def usual(self, y: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The centre and the deviation of a site's targets, for `draw_in`."""
        return 0.0, 1.0

    def draw_in(self, mean: Tensor, centre: Tensor, deviation: Tensor, kept: Tensor) -> Tensor:
        """The mean, with only the share `kept` of its excess over the site's usual range."""
        return mean

    def output(self, mean: Tensor) -> Tensor:
        """What the task takes as a prediction."""
        return mean
