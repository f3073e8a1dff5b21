"""What the ranks send each other while they train, besides the mixed tensors themselves.

A tensor's first axis runs over the sending rank's agents, unless its comment says otherwise.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from elmix.core.messages import message


@message
class HeldoutOutline:
    """The number of rows that the site holds out to check the model, and the kind of task."""

    rows: list[int]  # held-out rows that stay at each site
    kind: str
    outputs: int  # of the model
    problem: str | None  # why those rows cannot be used


@message
class EarlierModels:
    """The settings and the columns' encoding of the earlier run that this one starts from."""

    model: dict[str, Any] | None  # the settings that built them
    encoding: dict[str, Any] | None  # of a table; every site of that run has the same
    blueprint: dict[str, Any] | None  # of a `SiteModel`, likewise
    problem: str | None  # why it found none


@message
class AgentStart:
    """The site's number of training rows, and the size and mean error of its starting model."""

    sizes: list[int]  # training rows
    norms: Tensor  # of θ0
    losses: Tensor | None  # at θ0, on a few training rows


@message
class Fingerprints:
    """Hashes of the model's frozen parameters, or of the site's rows if its sums are plain.

    They go to every rank, once, so that a resumed run can tell if its data changed.
    """

    known: dict[str, str]  # what each thing is -> its count of rows or its shape, and a hash


@message
class DataChanges:
    """On resuming, which parts of the site's data have changed, with their numbers of rows."""

    changes: list[tuple[str, str, str]]  # what, as it was, and as it is; with no hash


@message
class AgentReport:
    """The site's mean training error, the size of its model, and a few scores of how well it fits.

    It goes to rank 0 in every round. If that may see models, it holds a sample of the parameters
    and what they predict too.
    """

    norms: Tensor  # (agents, 2): of the parameters, and of the mixed buffers
    sample: Tensor | None  # about a thousand of the parameters, unless only totals may leave
    losses: Tensor | None  # the mean training loss of the round
    outputs: Tensor | None  # on the held-out inputs that rank 0 has sent, if it has sent any
    summaries: dict[int, dict[str, Tensor]]  # of held-out rows that stay at a site, by site
    pause: bool  # this rank was asked to stop


@message
class MixPlan:
    """The weights that the coordinator gives the sites in a round, and whether to stop."""

    p: Tensor | None = None  # the rows of P that the rank needs
    left_out: Sequence[int] = ()  # agents whose models are unusable, or absent
    resting: Sequence[int] = ()  # agents whose models hold nothing new
    settled: bool = False
    pause: bool = False
    review: bool = False  # the principal wants to see the aggregates' predictions
    body: Tensor | None = None  # the same rows for all but the model's head, if they differ


@message
class OfferReport:
    """How the site's own model and the mixtures that it was offered do on its held-out rows.

    It goes to rank 0 in every round, under a principal that makes offers.
    """

    summaries: dict[int, dict[str, Tensor]]  # of rows that stay at a site, by site
    outputs: dict[int, Tensor]  # (models, rows, ...) on the inputs that rank 0 has sent, by site


@message
class SiteScores:
    """The model's mean errors over the site's test rows and over its held-out rows.

    They go to rank 0 at each evaluation, and are NaN where it has no such rows.
    """

    test_loss: float  # means over its rows
    test_error: float
    heldout_loss: float


@message
class ClosingCheck:
    """The size of the site's finished model, and its mean error on a few training rows."""

    norms: list[float]  # of the parameters, and of the mixed buffers
    loss: float  # on a few training rows


@message
class Predictions:
    """The site's predictions for rows that the coordinator has sent it."""

    outputs: list[Tensor]


@message
class SiteOutcome:
    """The site's number of test rows, and a few scores over all of them, such as its error.

    It goes to rank 0 at the end. The fields are those of `SiteSummary`.
    """

    test_rows: int
    finetune_steps: int
    test: float | None = None
    naive: float | None = None  # the test error of its own mean or commonest class
    alone: float | None = None  # and of the model that it trained by itself
    gain_error: float | None = None  # the standard error of the difference from that
    own_share: float = 0.0  # of its predictions, from that model
    r2: float | None = None
    auc: float | None = None
    test_labels: int | None = None
    test_weight: float | None = None
    one_class: bool = False
    withholds: bool = False  # some of these, as they would count its cases of a rare class


@message
class Standing:
    """What the principal made of a site: its trust, its weight and any reason for doubt.

    It goes from rank 0 to that site at the end. The fields are those of `SiteSummary`.
    """

    trust: float | None
    gradient_weight: float | None
    reason: str | None
    rounds_left_out: int
    rounds_absent: int
