"""What both estimators share: their parameters, and the calls of `elmix.fit` and `predict`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_consistent_length, check_is_fitted

from elmix.api import fit
from elmix.config.section import flatten
from elmix.errors import InputError
from elmix.estimators.inputs import column_of, table_of, target_names, unused
from elmix.predict.trained import TrainedRun

_REFUSED = {
    **dict.fromkeys(("out", "run_dir", "resume"), "an estimator keeps no folder: use elmix.fit"),
    **dict.fromkeys(("table", "data.path", "target", "data.target"), "give fit(X, y) the rows"),
    **dict.fromkeys(("map", "data.map"), "give X the schema's names and codes"),
    **{f"data.{key}": f"set {key}= instead" for key in ("site", "group", "time", "schema")},
    "privacy.epsilon": "set epsilon= instead",
    "data.task": "choose between Regressor and Classifier instead",
    "seed": "set random_state= instead",
}
_WEIGHT = "weight", "data.weight"


class Estimator(BaseEstimator):
    def __init__(
        self,
        site: str | int | None = None,
        *,
        group: str | int | Literal[False] | None = None,
        time: str | int | None = None,
        schema: str | PathLike[str] | None = None,
        epsilon: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        **settings: Any,
    ) -> None:
        """
        Args:
            site: The column of X that holds the site, by its name or its position. Without it,
                all rows are one site's.
            group: The column whose rows stay on one side of the fit's own splits.
            time: The column of dates or numbers whose latest rows the fit tests itself on.
            schema: A file with the Frictionless Table Schema of X and y.
            epsilon: Make the common model differentially private, at this ε for each fit.
            random_state: The seed. None draws one from NumPy's global generator.
            settings: Those of `elmix.fit`, such as `rounds=4` or `agent__lr=0.02`.
        """
        self.site = site
        self.group = group
        self.time = time
        self.schema = schema
        self.epsilon = epsilon
        self.random_state = random_state
        self._settings = settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return super().get_params(deep) | self._settings

    def set_params(self, **params: Any) -> Self:
        """Any other name is a setting, which `fit` checks. Of two that overlap, the later holds."""
        named = super().get_params(deep=False)
        settings = {key: value for key, value in params.items() if key not in named}
        self._settings = {k: v for k, v in self._settings.items() if k not in settings} | settings
        return super().set_params(**{key: params[key] for key in params.keys() & named.keys()})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.non_deterministic = self.epsilon is not None  # the noise follows no seed
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "run_")

    def _table(self, X: Any, y: Any) -> pd.DataFrame:
        """Begins a fit. If that fails, no earlier model is left to go with the new columns."""
        self.__dict__.pop("run_", None)
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        return table_of(self, X, fitting=True)

    def _train(
        self, table: pd.DataFrame, y: Any, values: np.ndarray, weights: np.ndarray | None, task: str
    ) -> TrainedRun:
        """`values` stand for `y`, which may give them their names."""
        check_consistent_length(table, values)
        values = values.reshape(len(table), -1)
        targets = target_names(y, values.shape[1], table.columns, self.schema)
        settings = flatten({k.replace("__", "."): v for k, v in self._settings.items()})
        for key in settings.keys() & _REFUSED.keys():
            raise InputError(f"{key}: {_REFUSED[key]}")
        roles: dict[str, Any] = {
            role: column if role == "group" and column is False else column_of(table, column, role)
            for role in ("site", "group", "time")
            if (column := getattr(self, role)) is not None
        }
        self._site = roles.get("site")
        seed: Any = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        usual = {"data.task": task, "seed": seed} | ({} if self._site else {"agents": 1})
        rows = pd.concat([table, pd.DataFrame(values, columns=targets)], axis=1)
        if weights is not None:
            if any(each is not None for each in (self.epsilon, *map(settings.get, _WEIGHT))):
                raise InputError(
                    "sample_weight: it cannot go with a column of weights, or with epsilon, whose"
                    " noise allows for rows that all count alike; leave one of them out"
                )
            roles["weight"] = name = unused("sample_weight", rows.columns)
            rows = rows.assign(**{name: weights})[weights > 0].reset_index(drop=True)
        given: dict[str, Any] = roles | usual | settings
        with quietly():
            return fit(rows, targets, out=False, schema=self.schema, epsilon=self.epsilon, **given)

    def _predicted(self, X: Any) -> pd.DataFrame:
        """Rows of a site that did not train, or of none, get the common model."""
        check_is_fitted(self)
        table, sites = table_of(self, X, fitting=False), self.run_.sites
        with quietly():
            if self._site is None:
                return self.run_.predict(table, side=None if len(sites) == 1 else {})
            named = table[self._site].astype(object)
            is_blank = named.isna() | (named.astype(str).str.strip() == "")
            table[self._site] = named.mask(is_blank, unused("no site", sites))
            return self.run_.predict(table)


@contextmanager
def quietly() -> Iterator[None]:
    """Python prints warnings that no handler takes. The caller's own handlers still get them."""
    logger, handler = logging.getLogger("elmix"), logging.NullHandler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
