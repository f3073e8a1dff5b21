"""Errors whose message is written for the user, and is shown without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class ElmixError(Exception):
    """A failure that elmix can explain."""


class InputError(ElmixError, ValueError):
    """A bad setting, file or argument."""


class Refused(InputError):
    """A site will not take part. The reason depends on no row, so the other sites may read it."""


class Diverged(ElmixError):
    """No agent has a usable model left."""


def did_you_mean(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A hint to append to a message, or nothing when no choice is close."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower_case, n=1, cutoff=cutoff)
    return f'; did you mean "{by_lower_case[close[0]]}"?' if close else ""


@contextmanager
def at_site(name: str) -> Iterator[None]:
    """Note the site on any error that passes, keeping the error's own type."""
    try:
        yield
    except Exception as error:
        error.add_note(f'at site "{name}"')
        raise


def require_format(version: object, newest: int, source: object) -> None:
    if version not in range(1, newest + 1):
        raise InputError(
            f"{source} has format {version!r}, and this elmix reads up to {newest}: upgrade elmix"
        )
