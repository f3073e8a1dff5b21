"""`data.weight`: the column that says how much each row counts."""

from dataclasses import dataclass

import numpy as np

from elmix.core.cell_errors import CellError
from elmix.core.text import WARNING, counted, quoted
from elmix.errors import InputError
from elmix.tables.read.table import Table

_LARGEST = 1e100  # so that no sum overflows


@dataclass(frozen=True)
class Weighting:
    column: str
    mean: float = 1.0  # over all sites. Only ratios count, because the priors are sized in rows.

    def of(self, table: Table, rows: np.ndarray, setting: str = "data.weight") -> np.ndarray:
        column = table.require(self.column, setting)
        values = column.numbers[rows]
        if len(bad := rows[~((values >= 0) & (values <= _LARGEST))]):
            cell = str(column.cells[bad[0]])
            what = "no number" if np.isnan(column.numbers[bad[0]]) else quoted(cell)
            more = f" (likewise in {counted(len(bad) - 1, 'more row')})" * (len(bad) > 1)
            raise CellError(
                f"{setting}: {table.where(bad[0])}: column {quoted(column.name)} has {what}{more}."
                f" Give each row a weight from 0, which leaves it out, to {_LARGEST:g}",
                cell,
            )
        return values / self.mean

    def counting(self, table: Table, rows: np.ndarray, setting: str) -> np.ndarray:
        """Those of another table's rows that weigh anything. It may lack the column."""
        if table.find(self.column) is None:
            text = f"no column {quoted(self.column)} in {table.label}, so its rows count alike"
            table.remark("no weights", WARNING + text)
            return rows
        if not len(kept := rows[self.of(table, rows, setting) > 0]):
            raise InputError(f"{setting}: in {table.label}, every row has the weight 0")
        return kept

    def or_ones(self, table: Table, rows: np.ndarray) -> np.ndarray:
        return self.of(table, rows) if table.find(self.column) else np.ones(len(rows))
