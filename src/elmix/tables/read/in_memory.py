"""Tables that `elmix.fit` holds in memory. The settings name them as if they were files."""

from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path

import pandas as pd

# By stand-in path: a table, or for `data.path` each site's own path or stand-in, by name.
GIVEN: ContextVar[Mapping[Path, pd.DataFrame | dict[str, Path]]] = ContextVar("given")


def given(path: Path) -> pd.DataFrame | dict[str, Path] | None:
    return GIVEN.get({}).get(path)
