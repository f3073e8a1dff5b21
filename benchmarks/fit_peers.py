"""What `elmix fit` is compared with: LightGBM and a linear model, pooled or at each site."""

from collections.abc import Callable

import lightgbm
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import KFold

# (training inputs, their targets as a matrix, inputs to predict) -> (rows, outputs)
Peer = Callable[[pd.DataFrame, np.ndarray, pd.DataFrame], np.ndarray]

FEWEST_ROWS = 5  # with fewer, a site alone guesses its mean
_TREES = {
    "learning_rate": 0.05,
    "num_leaves": 15,
    "min_data_in_leaf": 10,
    "feature_fraction": 0.8,
    "num_threads": 1,
    "verbose": -1,
}


def classes_of(train: pd.DataFrame) -> list[str]:
    return [] if pd.api.types.is_numeric_dtype(train.y) else sorted(train.y.unique())


def as_matrix(y: pd.Series, classes: list[str]) -> np.ndarray:
    """Classes are one-hot, so that squared error is the Brier score."""
    column = y.to_numpy()[:, None]
    return (column == np.array(classes) if classes else column).astype(float)


def site_errors(predicted: np.ndarray, test: pd.DataFrame, classes: list[str]) -> pd.Series:
    squares = ((predicted - as_matrix(test.y, classes)) ** 2).sum(1)
    return pd.Series(squares, test.index).groupby(test.site).mean()


def pooled(peer: Peer, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """The peer sees every site's rows, and each row's site."""
    y = as_matrix(train.y, classes_of(train))
    return peer(train.drop(columns="y"), y, test.drop(columns="y"))


def alone(peer: Peer, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    y = as_matrix(train.y, classes_of(train))
    predicted = np.empty((len(test), y.shape[1]))
    for site, rows in test.groupby("site").indices.items():
        own = (train.site == site).to_numpy()
        x, new = train[own].drop(columns="y"), test.iloc[rows].drop(columns="y")
        predicted[rows] = peer(x, y[own], new) if len(x) >= FEWEST_ROWS else y[own].mean(0)
    return predicted


def boosting(x: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> np.ndarray:
    """Five LightGBM models, each stopped early on a fifth of the rows that it does not train on."""
    rows, outputs = pd.concat([x, new]), y.shape[1]
    words = rows.columns.difference(rows.select_dtypes(["number", "bool"]).columns)
    rows = rows.astype(dict.fromkeys(words, "category"))
    rows = rows.set_axis([f"x{number}" for number in range(rows.shape[1])], axis=1)
    task = {"objective": "multiclass", "num_class": outputs} if outputs > 1 else {"objective": "l2"}
    labels = y.argmax(1) if outputs > 1 else y[:, 0]
    predictions = []
    for parts in KFold(5, shuffle=True, random_state=0).split(x):
        fitted, held = (lightgbm.Dataset(rows.iloc[part], labels[part]) for part in parts)
        stop = lightgbm.early_stopping(30, verbose=False)
        model = lightgbm.train(_TREES | task, fitted, 600, valid_sets=[held], callbacks=[stop])
        predictions.append(model.predict(rows.iloc[len(x) :]).reshape(len(new), outputs))
    return np.mean(predictions, 0)


def linear(x: pd.DataFrame, y: np.ndarray, new: pd.DataFrame) -> np.ndarray:
    """Ridge or logistic regression, on standardised numbers and one-hot categories."""
    rows = pd.get_dummies(pd.concat([x, new]), dtype=float)
    known = rows.iloc[: len(x)]
    spread = known.std().where(known.nunique() > 2, 1)
    inputs = ((rows - known.mean()) / spread).fillna(0).clip(-10, 10).to_numpy()
    fitted, wanted = np.split(inputs, [len(x)])
    if y.shape[1] == 1:
        return RidgeCV(np.logspace(-2, 4, 13)).fit(fitted, y).predict(wanted).reshape(-1, 1)
    seen, predicted = y.any(0), np.zeros((len(new), y.shape[1]))
    if seen.sum() == 1:
        return predicted + seen
    model = LogisticRegression(C=0.3, max_iter=500).fit(fitted, y.argmax(1))
    predicted[:, seen] = model.predict_proba(wanted)
    return predicted
