"""Where the log of a command goes."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class _Console(logging.Handler):
    """Looks up standard error for each line, because a progress bar swaps it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        try:
            sys.stderr.write(f"{level}{self.format(record)}\n")
        except OSError:  # a closed terminal must not stop a run from saving
            self.handleError(record)


def log_to_standard_error() -> None:
    for name in ("elmix", "hydra_plugins"):
        logger = logging.getLogger(name)
        logger.setLevel(logging.INFO)
        if not any(isinstance(handler, _Console) for handler in logger.handlers):
            logger.addHandler(_Console())


@contextmanager
def without_logs() -> Iterator[None]:
    """All but errors are dropped inside."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))
    try:
        yield
    finally:
        logging.disable(before)
