"""A column that a table lacks, as one of empty cells."""

import numpy as np

from elmix.tables.read.table import Column, Table

_NOWHERE = -1  # as its position in the file


def empty_column(table: Table, name: str) -> Column:
    return Column(table, name, np.full(len(table), np.nan), _NOWHERE)


def add_absent(table: Table, names: list[str]) -> None:
    for name in names:
        if table.find(name) is None:
            table.columns[table.key(name)] = empty_column(table, name)


def written_columns(table: Table) -> dict[str, Column]:
    return {key: column for key, column in table.columns.items() if column.position != _NOWHERE}
