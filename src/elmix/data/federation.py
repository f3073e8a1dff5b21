"""What every data source returns, and what it is told."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from torch import Tensor

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.federation.sums import Sums
from elmix.tables.read.in_memory import GivenTables
from elmix.tasks.rows import Rows, TensorRows, concatenate
from elmix.tasks.task import Task

# By column, the index among its categories of each label that no other site has.
OwnCategories: TypeAlias = dict[str, dict[str, int]]


@dataclass(frozen=True)
class DataContext:
    """A source runs on every rank at once, and may use the group's collectives."""

    sums: Sums
    seed: int
    agents: int  # sites to make, for data that does not name its own
    heldout_at_sites: bool = False  # rows split off a site stay there
    dedicated_principal: bool = False  # rank 0 hosts no site, if there are other ranks
    encoding: dict[str, Any] | None = None  # an earlier run's, which a table keeps
    own_categories: dict[str, OwnCategories] = field(default_factory=dict)  # that run's, by site
    folds: int = 0  # to deal the training rows into, in place of splitting off held-out rows
    auto_rules: bool = False  # `data_rules=auto`: a table's dates, counts and categories
    may_refit: bool = False  # the run can train on its test rows once it has scored them
    own_models: bool = False  # each site has a model of its own, so their rows may differ in shape
    ignore_index: int | None = None  # a label that stands for none, and so is no class
    tables: GivenTables = field(default_factory=GivenTables)  # in memory, in place of files

    @property
    def group(self) -> Group:
        return self.sums.group

    @property
    def hosts(self) -> range:
        """The ranks that may host sites."""
        return range(int(self.dedicated_principal and self.group.size > 1), self.group.size)

    @property
    def is_host(self) -> bool:
        return self.group.rank in self.hosts

    def layout(self, sites: int) -> Layout:
        return Layout.even(sites, self.group.size, first=self.hosts.start)


@dataclass(frozen=True)
class Site:
    name: str
    train: Rows
    test: Rows  # may be empty
    heldout: TensorRows | None = None  # held-out rows that stay at the site; never empty
    folds: Tensor | None = None  # int64, of the training rows and then the spare ones
    sizes: tuple[tuple[int, ...], int] | None = None  # its own input shape and number of outputs
    spare: TensorRows | None = None  # rows that it trains on once its test rows have been scored
    # (test rows,) int64, not negative: equal for rows that share a group or a date, at any site.
    test_groups: Tensor | None = None
    # Its own held-out rows, wherever they are judged, of the same kind as `train`.
    split_off: Rows | None = None
    groups: Tensor | None = None  # as `test_groups`, for the test, training and held-out rows

    def on_all_rows(self) -> "Site":
        """The site as its final model sees it, with the spare rows among the training rows."""
        if self.spare is None or not isinstance(self.train, TensorRows):
            return self
        rows = concatenate([self.train, self.spare])
        return replace(self, train=rows, heldout=rows, folds=rows.fold, spare=None)

    def sized(self, task: Task) -> Task:
        """The run's task, for a model that is built for this site alone."""
        if self.sizes is None:
            return task
        return replace(task, input_shape=self.sizes[0], outputs=self.sizes[1])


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
    heldout: HeldoutRows | None = None  # only what rank 0 holds
    side: Side | None = None  # on rank 0 only
    encoding: dict[str, Any] | None = None  # JSON that turns raw rows into inputs, on every rank
    # By hosted site, the part of the encoding that only that site's model file may hold.
    own_categories: dict[str, OwnCategories] = field(default_factory=dict)
    site_maps: dict[str, dict[str, Any]] = field(default_factory=dict)  # likewise, for a schema
    notes: list[str] = field(default_factory=list)  # what was understood; rank 0's are logged
    own_notes: list[str] = field(default_factory=list)  # what bears on this rank's files
    skipped: list[str] = field(default_factory=list)  # sites with no usable rows; not in `names`
    one_table: bool = False  # which every rank with a site has read
    generated: bool = False  # the settings alone decide the rows
    refits: bool = False  # the sites have `spare` rows
    # The input that tells the time and those that move with it, each with its pace a year.
    times: list[tuple[int, float]] = field(default_factory=list)
