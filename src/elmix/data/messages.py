"""What a site sends while its data is read, apart from sums. docs/privacy.md lists these records.

Only `SplitOffRows` and `RowsToTest` grow with the rows, and `heldout_at=sites` sends neither.
"""

from typing import TYPE_CHECKING

import numpy as np

from elmix.core.messages import message

if TYPE_CHECKING:
    from torch import Tensor

    from elmix.tables.schema.plan import ColumnKind
    from elmix.tasks.rows import Inputs


@message
class FileListing:
    """The names and sizes of the site's data files."""

    is_file: bool  # the path is one table
    sizes: dict[str, int]  # otherwise, the bytes in each site file, by its relative path


@message
class SiteFile:
    """What a site's file says about its own name."""

    has_rows: bool  # false for an empty file, or a header alone
    name: str | None  # its one value of `data.site`, if that key is set
    varies: bool  # a column called "site" has several values, and so is a feature


@message
class TableCopy:
    """A rank's copy of a single table, by which different copies are noticed."""

    rows: dict[str, int]  # how many each site has


@message
class ColumnSurvey:
    """A file's path, its columns' names, and how it writes dates and decimals.

    With plain sums it also counts the kinds of cell in each column. It has no value of any cell.
    """

    file: str  # the path, for messages
    names: dict[str, str]  # each column's name as written, by its key
    counts: np.ndarray  # (columns, counts of `survey._Counter`), or empty if totals have them
    orders: list[str]  # those orders of day and month that some date shows
    marks: list[str]  # those decimal marks that some number shows


@message
class SuspectedCodes:
    """Numbers that repeat far from the rest of their column, and may stand for a missing value."""

    codes: list[tuple[str, float, bool]]  # the column, the number, and whether the case is plain


@message
class TargetSummary:
    """How many of a site's rows have a target.

    With plain sums it also has their classes.
    """

    rows: int  # with a target
    labels: dict[str, int]  # the rows of each class, if the target may be classes


@message
class CategoryHashes:
    """Hashes of categories, by which rank 0 finds those that several sites have."""

    hashes: dict[str, list[str]]  # by column, of each value that repeats


@message
class FeatureSummary:
    """Each column's mean and variance, or its categories with their counts."""

    moments: dict[str, list[float]]  # by column of numbers or dates: count, mean and variance
    categories: dict[str, dict[str, int]]  # by column, the rows of each repeated value, or hash


@message
class AbsurdColumns:
    """The names of the columns in which a site's values lie far from all other sites'."""

    names: list[str]


@message
class Oddities:
    """The columns in which a site seems to have another unit or coding, or a copy of the target."""

    found: list[tuple[str, str]]  # the kind of oddity and the column's name, with no figure


@message
class SideValues:
    """A site's side information, from its own rows."""

    values: dict[str, tuple["ColumnKind", float | str]]  # by column, the kind and the one value


@message
class Remarks:
    """Warnings about the files, which name the line and the column but quote no cell."""

    texts: list[tuple[str, str]]  # a topic, and a text that names the place but not the cell


@message
class SiteNames:
    """What a custom source returned on a rank, before any site's data is opened."""

    names: list[str]  # of all sites; none on a dedicated principal
    has_heldout: bool  # it has a "heldout" part


@message
class RowShape:
    """The form of a rank's rows, from a custom source."""

    kind: str  # as the targets' type suggests
    input_shape: tuple[int, ...]  # of one row
    outputs: int  # targets, or the highest class plus one


@message
class RowCounts:
    """How many training, test and held-out rows the site has."""

    train: int  # none at a site that is left out
    test: int  # split off, or given
    heldout: int  # split off


@message
class SplitOffRows:
    """A site's held-out rows themselves. They are sent only with `heldout_at=principal`."""

    site: int  # its index, or −1 for a table with no sites
    x: "Inputs"  # the encoded inputs
    y: "Tensor"  # the labels
    weight: "Tensor | None"


@message
class RowsToTest:
    """Rows of `data.test`, from rank 0 to their site. Sent only with `heldout_at=principal`."""

    x: np.ndarray  # the encoded inputs
    y: np.ndarray  # the labels
    weight: np.ndarray | None = None
