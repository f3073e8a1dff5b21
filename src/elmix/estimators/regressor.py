"""`elmix.Regressor`."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array

from elmix.estimators.base import Estimator
from elmix.estimators.inputs import weights_of


class Regressor(RegressorMixin, Estimator):
    """`elmix.fit` for one or several columns of numbers. `run_` is the run that it returned."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        table = self._table(X, y)
        values = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y", estimator=self)
        self._row_shape = values.shape[1:]
        self.run_ = self._train(
            table, y, values, weights_of(sample_weight, len(table)), "regression"
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._predicted(X).to_numpy(np.float64, copy=True).reshape(-1, *self._row_shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
