"""What a model file keeps for prediction intervals: a few coefficients, and no row's error."""

from dataclasses import dataclass

import numpy as np

PREDICTION = -1  # in place of an input's number


@dataclass(frozen=True)
class Spread:
    """Of one target's errors at one site: |error| ≤ quantile · exp(level + Σ slope · ramp)²."""

    level: float
    ramps: list[tuple[int, float, float]]  # each clips an input, or the prediction, to a range
    slopes: list[float]
    quantiles: list[tuple[float, float]]  # a coverage and its factor, both rising from zero

    def reach(self, inputs: np.ndarray, predicted: np.ndarray, coverage: float) -> np.ndarray:
        """Half of each row's interval, in the model's units."""
        roots = np.exp(self.level + ramp_values(self.ramps, inputs, predicted) @ self.slopes)
        return np.interp(coverage, *np.transpose(self.quantiles)) * roots**2


def ramp_values(
    ramps: list[tuple[int, float, float]], inputs: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """(rows, ramps). They are bounded, so a wild input cannot widen an interval without end."""
    source, low, high = np.reshape(ramps, (-1, 3)).T
    return np.column_stack([inputs, predicted])[:, source.astype(int)].clip(low, high)
