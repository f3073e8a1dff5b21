"""The score by which a verdict compares a site's model with its two baselines."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from torch import Tensor


class ScoringRule(ABC):
    """A proper one, which no guess beats by luck of a threshold. It holds a site's naive guess."""

    def expect(self, tested: Callable[[], list[tuple[Tensor, Tensor]]]) -> None:
        """Before `compare`. `tested` gives batches of all the test targets, with their weights."""
        return

    @abstractmethod
    def compare(self, joined: Tensor, alone: Tensor, targets: Tensor) -> Tensor:
        """(rows, 5), from two models' predictions.

        The first three are the errors joined, alone and of the naive guess. The last two are the
        variance that other targets would give the row's gain on each baseline, per unit of `noise`.
        """

    def noise(self, errors: np.ndarray) -> float:
        """From the site's means of the three errors."""
        return 1.0

    def spread(self, errors: np.ndarray) -> float:
        """From the same: the variance of the targets, if the inputs say nothing of them."""
        return errors[0]
