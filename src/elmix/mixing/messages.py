"""What the ranks send each other while they train, besides the mixed tensors themselves.

A tensor's first axis runs over the sending rank's agents, unless its comment says otherwise.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from elmix.core.messages import message


@message
class HeldoutOutline:
    """From each rank to every rank, once."""

    rows: list[int]  # held-out rows that stay at each site
    kind: str
    outputs: int  # of the model
    problem: str | None  # why those rows cannot be used


@message
class EarlierModels:
    """From each rank to every rank, once: what it found under `init_from`."""

    model: dict[str, Any] | None  # the settings that built them
    encoding: dict[str, Any] | None  # of a table; every site of that run has the same
    blueprint: dict[str, Any] | None  # of a `SiteModel`, likewise
    problem: str | None  # why it found none


@message
class AgentStart:
    """From each rank to rank 0, once."""

    sizes: list[int]  # training rows
    norms: Tensor  # of θ0
    losses: Tensor | None  # at θ0, on a few training rows


@message
class Fingerprints:
    """From each rank to every rank, once, so that a resumed run can tell if its data changed."""

    known: dict[str, str]  # what each thing is -> its count of rows or its shape, and a hash


@message
class AgentReport:
    """From each rank to rank 0, in every round."""

    norms: Tensor  # (agents, 2): of the parameters, and of the mixed buffers
    sample: Tensor | None  # about a thousand of the parameters, unless only totals may leave
    losses: Tensor | None  # the mean training loss of the round
    outputs: Tensor | None  # on the held-out inputs that rank 0 has sent, if it has sent any
    summaries: dict[int, dict[str, Tensor]]  # of held-out rows that stay at a site, by site
    pause: bool  # this rank was asked to stop


@message
class MixPlan:
    """From rank 0 to each rank, in every round."""

    p: Tensor | None = None  # the rows of P that the rank needs
    left_out: Sequence[int] = ()  # agents whose models are unusable, or absent
    resting: Sequence[int] = ()  # agents whose models hold nothing new
    settled: bool = False
    pause: bool = False
    review: bool = False  # the principal wants to see the aggregates' predictions
    body: Tensor | None = None  # the same rows for all but the model's head, if they differ


@message
class SiteScores:
    """From each site to rank 0, at each evaluation. NaN where it has no such rows."""

    test_loss: float  # means over its rows
    test_error: float
    heldout_loss: float


@message
class ClosingCheck:
    """From each site to rank 0, after its closing steps."""

    norms: list[float]  # of the parameters, and of the mixed buffers
    loss: float  # on a few training rows


@message
class Predictions:
    """From each rank to rank 0, on held-out inputs that rank 0 has sent it."""

    outputs: list[Tensor]


@message
class SiteOutcome:
    """From each site to rank 0, at the end."""

    test_rows: int
    finetune_steps: int
    naive: float | None = None  # the test error of its own mean or commonest class
    alone: float | None = None  # and of the model that it trained by itself
    gain_error: float | None = None  # the standard error of the difference from that
