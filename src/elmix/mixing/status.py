"""How a rank whose loop is the user's own can hold up a round, without a message of its own."""

from collections.abc import Sequence

from elmix.core.messages import message


@message
class LoopStatus:
    """From each `Mixer` to rank 0, with its report. To every rank if the round is called off."""

    finished: bool  # it only answers, until all have finished
    trained: bool  # its model holds something new
    changed: bool  # its model no longer has the tensors that were agreed on
    problem: str | None  # why it must not be mixed


class CalledOff(Exception):
    """Raised on every rank, before any model has changed."""

    def __init__(self, statuses: Sequence[LoopStatus]) -> None:
        self.statuses = statuses


def calls_off(statuses: Sequence[LoopStatus]) -> bool:
    return all(s.finished for s in statuses) or any(s.changed or s.problem for s in statuses)
