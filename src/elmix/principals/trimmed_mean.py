"""The coordinate-wise trimmed mean (Yin et al., 2018)."""

from fractions import Fraction

from torch import Tensor

from elmix.config.principals import TrimmedMeanOptions
from elmix.principals.base import CoordinateRule


class TrimmedMean(CoordinateRule):
    def __init__(self, options: TrimmedMeanOptions) -> None:
        self.trim = Fraction(str(options.trim))  # as a float, 0.29 of 100 agents would be 28

    def combine(self, values: Tensor) -> Tensor:
        cut = int(self.trim * len(values))
        return values.sort(0).values[cut : len(values) - cut].mean(0)
