"""How a command ends when it does not succeed: what the user reads, and the exit code."""

import errno
import signal
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass

from elmix.errors import Diverged, ElmixError, InputError

FAILED = 1
BAD_INPUT = 2
DIVERGED = 3
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
STOPPED = tuple(128 + number for number in STOP_SIGNALS)
# All that other ranks hear of an error under `privacy.epsilon`, once rows have been read.
WITHHELD = "a site has stopped, and only its own terminal says why"

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


class Stopped(ElmixError):
    """A signal asked the run to stop, and it has."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class Reported(ElmixError):
    """The ranks that this process started have failed, and have said why."""

    def __init__(self, code: int) -> None:
        super().__init__("the ranks have ended")
        self.code = code


@dataclass(frozen=True)
class Failure:
    message: str
    code: int = FAILED
    trace: str = ""  # for errors that elmix cannot explain, such as one in the user's own code

    @classmethod
    def of(cls, error: BaseException, place: str = "") -> "Failure":
        """`place` says where the error arose, for one that names no site itself."""
        if isinstance(error, KeyboardInterrupt):
            return cls("stopped", 128 + signal.SIGINT)
        if isinstance(error, Stopped):
            return cls(str(error), 128 + error.signal_number)
        if isinstance(error, Reported):
            return cls("", error.code)
        if isinstance(error, Diverged):
            return cls(str(error), DIVERGED)
        notes = list(dict.fromkeys(getattr(error, "__notes__", []))) or [place]
        where = f" [{', '.join(notes)}]" if any(notes) else ""
        if isinstance(error, ElmixError):
            return cls(f"{error}{where}", BAD_INPUT if isinstance(error, InputError) else FAILED)
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            return cls(f"the disk is full: {error}{where}")
        return cls(f"{type(error).__name__}: {error}{where}", trace=_trace(error))

    def show(self) -> None:
        if not self.message:
            return
        label = "" if self.code in STOPPED else "error: "
        with suppress(OSError):  # the terminal may be gone
            sys.stderr.write(f"{self.trace}{label}{self.message}\n")
            sys.stderr.flush()


def _trace(error: BaseException) -> str:
    """The traceback without its closing lines, which the message repeats."""
    whole = "".join(traceback.format_exception(error))
    return whole.removesuffix("".join(traceback.format_exception_only(error)))
