"""`elmix.Classifier`."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from elmix.core.text import listing
from elmix.errors import InputError
from elmix.estimators.base import Estimator
from elmix.predict.trained import class_positions


class Classifier(ClassifierMixin, Estimator):
    """`elmix.fit` for the labels in `classes_`. `run_` is the run that it returned."""

    def fit(self, X: Any, y: Any) -> Self:
        table = self._table(X, y)
        # scikit-learn would turn pandas' own integers and booleans into floats.
        labels = column_or_1d(np.asarray(y), warn=True)
        if pd.isna(labels).any():
            raise InputError("y contains NaN or another gap: leave out the rows with no label")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"y has only one class, {listing(map(str, classes))}, and needs two")
        # A table's reader would take the label "NA" for a gap, so it gets codes where it can.
        names = np.arange(len(classes)) if self.schema is None else classes
        run = self._train(table, y, names[codes], "classification")
        self._positions = class_positions(run, names)
        if len(set(self._positions) - {-1}) < len(classes):
            raise InputError(
                f"y: each of {listing(map(str, classes))} must be a class of its own in the schema"
            )
        self.classes_, self.run_ = classes, run
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """(rows, classes), in the order of `classes_`."""
        chances = self._predicted(X).filter(regex="^probability_").to_numpy()[:, self._positions]
        return chances / chances.sum(1, keepdims=True)  # a schema may list classes that y lacked

    def predict(self, X: Any) -> np.ndarray:
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]
