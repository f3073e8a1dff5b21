"""Sizes past which a table is refused. They are far above real use, and point to a mistake."""

MAX_COLUMNS = 5_000
MAX_CATEGORIES = 1_000  # of one column, and the classes of a target
COMMONEST_CATEGORIES = 250  # that a column keeps with data_rules=auto, which refuses none
MAX_INPUTS = 20_000  # after encoding
MAX_SITES = 5_000
MAX_UNPACKED = 2 * 10**9  # bytes of one compressed file, workbook or Parquet file
MAX_PACKING = 1_000  # times that a large compressed file may grow
CELL_BYTES = 8  # the least that a cell of a workbook or a Parquet file counts for
