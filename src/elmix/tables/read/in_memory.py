"""Tables that a caller holds in memory, and gives in place of files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Frame:
    label: str  # what messages and the saved settings call it
    rows: "pd.DataFrame"


Source: TypeAlias = Frame | Path | str


@dataclass(frozen=True)
class GivenTables:
    """Each is read in place of the path that the settings have for it."""

    frames: Mapping[str, Frame] = field(default_factory=dict)  # by key, such as "data.side"
    by_site: Mapping[str, Source] = field(default_factory=dict)  # for a folder at data.path
