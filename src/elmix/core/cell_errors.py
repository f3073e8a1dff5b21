"""Errors that quote a site's cells, which must not reach the other sites."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from elmix.core.text import quoted
from elmix.errors import InputError

log = logging.getLogger(__name__)


class CellError(InputError):
    """An error whose message has `quoted(cell)` for each of `cells`."""

    def __init__(self, message: str, *cells: str) -> None:
        super().__init__(message)
        for cell in filter(None, cells):
            message = message.replace(quoted(cell), "(a cell)")
        self.without_cells = message


@contextmanager
def cells_stay_here(has_other_ranks: bool) -> Iterator[None]:
    """Every rank prints an error, so only this one's log gets the cells that it quotes."""
    try:
        yield
    except CellError as error:
        if not has_other_ranks:
            raise
        log.warning("%s", error)
        raise InputError(error.without_cells) from None
