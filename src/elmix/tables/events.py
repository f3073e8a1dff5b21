"""`data.event`: the column that says whether the event happened at the target's time."""

import numpy as np

from elmix.core.cell_errors import CellError
from elmix.core.messages import message
from elmix.core.text import counted, quoted
from elmix.families.survival.timeline import LONGEST
from elmix.tables.read.table import Column, Table
from elmix.tables.yes_no import PAIRS

# What a cell holds. The first three are the digits, of which 1 has either meaning.
ZERO, ONE, TWO, NO, YES = range(5)
_WORDS = [
    *PAIRS,
    ["censored", "event"],
    ["alive", "dead"],
    ["alive", "died"],
    ["living", "deceased"],
]
_CODES = {word.casefold(): NO + n for pair in _WORDS for n, word in enumerate(pair)}
_CODES |= {str(digit): digit for digit in (ZERO, ONE, TWO)}
CODINGS = "Write censored and event as 0 and 1, as False and True, or as 1 and 2"


@message
class Event:
    column: str
    digit: int = ONE  # that stands for an event. The one below it stands for censored.

    def codes(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """Of rows that have a value."""
        column = table.require(self.column, "data.event")
        indices, labels = column.labels
        codes = np.array([_CODES.get(label.casefold(), -1) for label in labels], np.int64)
        codes = codes[indices[rows]]
        _refuse(table, column, rows[codes < 0], "data.event", CODINGS)
        return codes

    def happened(self, table: Table, rows: np.ndarray) -> np.ndarray:
        codes, column = self.codes(table, rows), table.require(self.column, "data.event")
        strays = rows[~np.isin(codes, [self.digit - 1, self.digit, NO, YES])]
        remedy = f"In this run {self.digit - 1} is censored, and {self.digit} is an event"
        _refuse(table, column, strays, "data.event", remedy)
        return (codes == self.digit) | (codes == YES)

    def is_known(self, table: Table) -> np.ndarray:
        return table.require(self.column, "data.event").labels[0] >= 0

    def encode(self, table: Table, times: Column, rows: np.ndarray) -> np.ndarray:
        """(rows, 2): the time, and 1 if the event happened then."""
        time = times.numbers[rows]
        remedy = "Give the time from the start to the event or the last follow-up, from 0 to"
        strays = rows[~((time >= 0) & (time <= LONGEST))]
        _refuse(table, times, strays, "data.target", f"{remedy} {LONGEST:.0e}")
        return np.stack([time, self.happened(table, rows)], 1).astype(np.float32)


def _refuse(table: Table, column: Column, rows: np.ndarray, setting: str, remedy: str) -> None:
    if len(rows):
        cell = str(column.cells[rows[0]])
        more = f" (likewise in {counted(len(rows) - 1, 'more row')})" * (len(rows) > 1)
        raise CellError(
            f"{setting}: {table.where(rows[0])}: column {quoted(column.name)} has"
            f" {quoted(cell)}{more}. {remedy}",
            cell,
        )
