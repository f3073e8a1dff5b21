"""What every step from files to encoded rows is told, and where it leaves its notes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from elmix.config.tables import TableOptions
from elmix.tables.agreed.checking import read_checked
from elmix.tables.agreed.schema import Schema
from elmix.tables.encoding import RowEncoder
from elmix.tables.read.locale import Locale
from elmix.tables.read.reader import read_table
from elmix.tables.read.table import Table
from elmix.tables.schema.rules import Rules

if TYPE_CHECKING:  # torch is slow to import
    from elmix.data.federation import DataContext


@dataclass(frozen=True)
class Setup:
    options: TableOptions
    rules: Rules
    earlier: RowEncoder | None  # of `init_from`, which is kept
    context: "DataContext"
    notes: list[str] = field(default_factory=list)  # what was understood; rank 0 has them all
    extra_tables: list[Table] = field(default_factory=list)  # those read here, for their remarks

    @cached_property
    def schema(self) -> Schema | None:
        return None if self.options.schema is None else Schema.load(self.options.schema)

    @property
    def refits(self) -> bool:
        """Whether test rows are split off, and train once they have been scored."""
        is_split_off = self.options.test is None and self.options.test_share > 0
        return self.options.refit and is_split_off and self.context.may_refit

    def read_extra(self, key: str, expected: list[str], locale: Locale) -> Table:
        """The table of `data.side`, `data.heldout` or `data.test`."""
        # data.columns names the columns of the sites' rows, which the side table does not hold.
        options = self.options.model_copy(update={"columns": []} if key == "side" else {})
        source = self.context.tables.frames.get(f"data.{key}", getattr(options, key))
        if self.schema is not None and key != "side":
            table = read_checked(source, options, self.schema, key=key)
        else:
            table = read_table(source, options, expected, f"data.{key}")
        table.locale = locale
        self.extra_tables.append(table)
        return table
