"""Numbers: the identity link and the squared error. The naive guess is the site's mean."""

from collections.abc import Sequence
from math import prod, sqrt

import torch
from torch import Tensor

from elmix.families.base import Columns, Family, Wording, prediction_columns


class Numbers(Family):
    """Predictions and targets are both (rows, outputs)."""

    kind, metric = "regression", "mse"
    wording = Wording("mean squared error", "RMSE", sqrt, naive_guess="mean")

    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        return output.reshape(*output.shape[:leading], prod(output.shape[leading:]))

    def targets(self, y: Tensor) -> Tensor:
        return self.predictions(y.to(torch.promote_types(y.dtype, torch.float32)))

    def fits(self, predictions: Tensor, targets: Tensor) -> bool:
        return predictions.shape[1:] == targets.shape[1:]

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return _by_row((predictions - targets.reshape_as(predictions)).square())

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        misses = predictions.double() - targets.reshape_as(predictions)
        if self.scale is not None:
            misses = misses * misses.new_tensor(self.scale)
        return _by_row(misses.square())

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """y − h(x), averaged over the outputs."""
        return _by_row(targets.reshape_as(predictions) - predictions.double())

    def decode(
        self, predictions: Tensor, names: Sequence[object] = (), centres: Sequence[float] = ()
    ) -> Columns:
        values = self.predictions(predictions).double().numpy()
        return prediction_columns(values * self.scale + centres if self.scale else values, names)

    def mislabelled(self, y: Tensor, outputs: int) -> Tensor:
        return 1 - y if self.coding.form == "binary" and ((y == 0) | (y == 1)).all() else -y

    def examples(self, targets: Tensor, outputs: int) -> tuple[Tensor, Tensor, Tensor]:
        return targets, targets, -1 - targets


def _by_row(values: Tensor) -> Tensor:
    return values if values.ndim == 1 else values.flatten(1).mean(1)
