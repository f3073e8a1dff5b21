"""What keeps one site's cells from reaching the other sites as text."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import blake2b

from elmix.core.text import quoted
from elmix.errors import InputError
from elmix.tables.read.names import fold

log = logging.getLogger(__name__)

_HASH = re.compile(r"#[0-9a-f]{24}")


def hashed(column: str, label: str, match_case: bool) -> str:
    """What stands for a category that only one site has. Whoever guesses the label can check it."""
    text = f"{fold(column)}\0{label if match_case else label.casefold()}"
    return "#" + blake2b(text.encode(errors="surrogatepass"), digest_size=12).hexdigest()


def is_hash(label: str) -> bool:
    return bool(_HASH.fullmatch(label))


def hash_lone_labels(
    column: str, labels: list[str], by_site: Iterable[Iterable[str]], match_case: bool
) -> list[str]:
    """`labels` in the same order, with a hash for each that just one of the sites has."""
    key = str if match_case else str.casefold
    sites = Counter(label for own in by_site for label in set(map(key, own)))
    return [
        label if sites[key(label)] > 1 or is_hash(label) else hashed(column, label, match_case)
        for label in labels
    ]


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
