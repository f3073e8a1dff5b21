"""Options of `data=table`."""

from elmix.config.built_in import Shares


class TableOptions(Shares):
    path: str
    target: str
