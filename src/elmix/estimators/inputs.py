"""scikit-learn's X and y, as the columns of a table."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, validate_data

from elmix.core.text import listing
from elmix.errors import InputError, did_you_mean
from elmix.tables.agreed.schema import Schema
from elmix.tables.read.arrow import as_pandas
from elmix.tables.read.names import fold


def table_of(estimator: Any, X: Any, fitting: bool) -> pd.DataFrame:
    """A new frame, whose columns have their names at `fit`, or else x0, x1 and so on."""
    X = as_pandas(X)  # polars and Arrow have types, which an array would lose
    if hasattr(X, "to_pandas"):  # and so have others
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame) or min(X.shape) < 2:
        checks = {"dtype": None, "ensure_all_finite": False, "ensure_min_samples": 1 + fitting}
        # NumPy would turn a list's numbers into text, if it has any text.
        cells = np.array(X, object) if isinstance(X, list | pd.DataFrame) else X
        checked = check_array(cells, estimator=estimator, input_name="X", **checks)
        X = X if isinstance(X, pd.DataFrame) else checked
    validate_data(estimator, X, reset=fitting, skip_check_array=True)
    names = getattr(estimator, "feature_names_in_", [f"x{n}" for n in range(X.shape[1])])
    # A named index would be read as one more column.
    return pd.DataFrame(X).infer_objects().reset_index(drop=True).set_axis(list(names), axis=1)


def weights_of(sample_weight: Any, rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    given = np.full(rows, sample_weight) if isinstance(sample_weight, Real) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight: give one for each of {rows:,} rows, not {weights.shape}")
    if weights.min() < 0 or not weights.any():
        raise InputError("sample_weight: no weight may be negative, and not all may be zero")
    return weights


def column_of(table: pd.DataFrame, column: object, role: str) -> str:
    """The name of a column that was given by its name or its position."""
    names = list(table.columns)
    if isinstance(column, str):
        if column not in names:
            raise InputError(
                f"{role}: X has no column {column!r}{did_you_mean(column, names) or '.'} It has"
                f" {listing(names, 10)}. In a Pipeline, keep the names with"
                ' set_output(transform="pandas"), or give the column\'s position'
            )
        return column
    if isinstance(column, bool) or not isinstance(column, Integral):
        raise InputError(f"{role}: give the name or the position of a column of X")
    if not -len(names) <= int(column) < len(names):
        raise InputError(f"{role}: X has {len(names)} columns, so none is at position {column}")
    return names[int(column)]


def target_names(y: Any, count: int, columns: Sequence[str], schema: Any) -> list[str]:
    """What the columns of y are called in the table: by their own names, where those can serve."""
    given = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
    own = [name for name in given if isinstance(name, str) and fold(name)]
    taken = set(map(fold, columns))
    if schema is None:
        if len(set(map(fold, own)) - taken) == count:
            return own
        return [unused(f"y{n}" if count > 1 else "y", columns) for n in range(count)]
    if not isinstance(schema, str | Path):
        raise InputError(f"schema: give the path of a YAML or JSON file, not {schema!r}")
    spare = [f.name for f in Schema.load(schema, "schema").fields if fold(f.name) not in taken]
    if len(set(map(fold, own)) & set(map(fold, spare))) == count:
        return own
    if len(spare) != count:
        raise InputError(
            "schema: cannot tell which field y is, since those that X lacks are"
            f" {listing(spare) or 'none'}. Give y as a pandas Series with its field's name, and"
            " leave that column out of X"
        )
    return spare


def unused(name: str, names: Iterable[str]) -> str:
    taken = set(map(fold, names))
    while fold(name) in taken:
        name += "_"
    return name
