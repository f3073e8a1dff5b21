"""What every data source returns, and what it is told."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.tasks.rows import Rows, TensorRows
from elmix.tasks.task import Task


@dataclass(frozen=True)
class DataContext:
    """A source runs on every rank at once, and may use the group's collectives."""

    group: Group
    seed: int
    agents: int  # sites to make, for data that does not name its own


@dataclass(frozen=True)
class Site:
    name: str
    train: Rows
    test: Rows  # may be empty


@dataclass(frozen=True)
class HeldoutRows:
    rows: TensorRows
    sites: Tensor  # (rows,) int64: the index of each row's site, or −1 for none


@dataclass(frozen=True)
class Side:
    columns: list[str]
    values: Tensor  # (k, d) float64, in the columns' own units

    def of_site(self, site: int) -> dict[str, float]:
        return dict(zip(self.columns, self.values[site].tolist(), strict=True))


@dataclass(frozen=True)
class Federation:
    """One rank's view of the data. Rows and their encoding do not depend on the number of ranks."""

    names: list[str]  # of all sites, in agent order
    layout: Layout
    sites: list[Site]  # those this rank hosts
    task: Task
    heldout: HeldoutRows | None = None  # on rank 0 only
    side: Side | None = None  # on rank 0 only
    encoding: dict[str, Any] | None = None  # JSON that turns raw rows into inputs, on every rank
    notes: list[str] = field(default_factory=list)  # what was understood; rank 0's are logged
