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
from elmix.estimators.inputs import weights_of
from elmix.predict.trained import class_positions


class Classifier(ClassifierMixin, Estimator):
    """`elmix.fit` for the labels in `classes_`. `run_` is the run that it returned."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        table = self._table(X, y)
        # scikit-learn would turn pandas' own integers and booleans into floats.
        labels = column_or_1d(np.asarray(y), warn=True)
        if pd.isna(labels).any():
            raise InputError("y contains NaN or another gap: leave out the rows with no label")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        weights = weights_of(sample_weight, len(codes))
        seen = np.unique(codes if weights is None else codes[weights > 0])
        if len(seen) < 2:
            only = listing(map(str, classes[seen])) + " with any weight" * (weights is not None)
            raise InputError(f"y has only one class, {only}, and needs two")
        # A table's reader would take the label "NA" for a gap, so it gets codes where it can.
        names = np.arange(len(classes)) if self.schema is None else classes
        run = self._train(table, y, names[codes], weights, "classification")
        self._positions = np.array(class_positions(run, names))
        if len(set(self._positions[seen]) - {-1}) < len(seen):
            raise InputError(
                f"y: each of {listing(map(str, classes))} must be a class of its own in the schema"
            )
        self.classes_, self.run_ = classes, run
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """(rows, classes), in the order of `classes_`."""
        chances = self._predicted(X).filter(regex="^probability_").to_numpy()[:, self._positions]
        chances = chances * np.not_equal(self._positions, -1)  # a class whose rows weighed nothing
        return chances / chances.sum(1, keepdims=True)  # a schema may list classes that y lacked

    def predict(self, X: Any) -> np.ndarray:
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]
