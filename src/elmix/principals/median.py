"""The coordinate-wise median (Yin et al., 2018)."""

from torch import Tensor

from elmix.principals.base import CoordinateRule


class Median(CoordinateRule):
    def combine(self, values: Tensor) -> Tensor:
        # `torch.median` takes the lower of two middle values, which biases every coordinate.
        ordered = values.sort(0).values
        return ordered[(len(values) - 1) // 2].lerp(ordered[len(values) // 2], 0.5)
