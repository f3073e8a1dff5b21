"""What keeps one site's cells from reaching the other sites as text."""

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
        self.cells = cells


@contextmanager
def cells_stay_here(has_other_ranks: bool) -> Iterator[None]:
    """Every rank prints an error, so only this one's log gets the cells that it quotes."""
    try:
        yield
    except CellError as error:
        if not has_other_ranks:
            raise
        log.warning("%s", message := str(error))
        for cell in error.cells:
            message = message.replace(quoted(cell), "(a cell)")
        raise InputError(message) from None
