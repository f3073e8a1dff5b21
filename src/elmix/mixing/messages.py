"""What the ranks send each other while they train, besides the mixed tensors themselves.

A tensor's first axis runs over the sending rank's agents, unless its comment says otherwise.
"""

from torch import Tensor

from elmix.core.messages import message


@message
class AgentStart:
    """From each rank to rank 0, once."""

    sizes: list[int]  # training rows
    losses: Tensor | None  # at θ0, on a few training rows


@message
class AgentReport:
    """From each rank to rank 0, in every round."""

    norms: Tensor  # (agents, 2): of the parameters, and of the mixed buffers
    sample: Tensor  # about a thousand of the parameters
    losses: Tensor | None  # the mean training loss of the round
    outputs: Tensor | None  # on the held-out inputs that rank 0 has sent, if it has sent any
    pause: bool  # this rank was asked to stop


@message
class MixPlan:
    """From rank 0 to each rank, in every round."""

    p: Tensor | None  # the rows of P that the rank needs
    left_out: list[int]  # agents whose models are unusable
    settled: bool
    pause: bool
    review: bool  # the principal wants to see the aggregates' predictions


@message
class SiteOutcome:
    """From each site to rank 0, at the end."""

    train_rows: int
    test_rows: int
    finetune_steps: int
