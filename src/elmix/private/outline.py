"""What everyone knows before any row is read, and the rows that a site brings."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Outline:
    """All of it comes from the schema and the list of sites. Ranges are in encoded units."""

    inputs: int
    numbers: list[int]  # the inputs that are numbers; all others are 0 or 1
    ranges: list[list[float]]  # the lowest and highest value of each of those
    categories: int  # columns of categories, each of which sets at most one input
    targets: list[list[float]]  # the range of each numeric target; none for classes
    classes: int  # 0 for numbers
    sites: int

    @property
    def outputs(self) -> int:
        return self.classes or len(self.targets)


@dataclass(frozen=True)
class SiteRows:
    site: int  # among all sites
    x: Tensor  # (rows, inputs)
    y: Tensor  # (rows, targets), or (rows,) of class indices
    groups: Tensor | None = None  # (rows,) int64; equal ones are one unit, at any site of a rank
