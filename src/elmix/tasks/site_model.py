"""What elmix asks of a model that brings its own loss and keeps parameters at each site."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from torch import Tensor, nn

from elmix.tasks.rows import Inputs, Rows, TensorRows

if TYPE_CHECKING:
    from elmix.federation.sums import Sums


@dataclass(frozen=True)
class Blueprint:
    """All that a `SiteModel` is built from, besides its options. Model files keep it."""

    rows: int  # that all sites train on
    means: list[float]  # of the inputs
    pieces: list[tuple[int, float, float, float]]  # each ramp's input, start, end and mean
    pieces_each: int  # the most ramps of one input
    alone: bool = False  # each site has only its own rows to count
    version: int = 1  # of the model's constants; the first files state none
    # Where only totals may leave a site. Features are numbered inputs first, and then ramps.
    unshared: list[int] = field(default_factory=list)  # of one site, so only own slopes read them
    linear: list[int] = field(default_factory=list)  # of few rows, so no hidden layer reads them
    spans: list[tuple[int, float, float]] = field(default_factory=list)  # that they clamp inputs to
    cover: int | None = None  # the rows of all sites but the largest
    # The input that tells the time and those that move with it, each with its pace a year.
    times: list[tuple[int, float]] = field(default_factory=list)
    # Of the rows: the first time, the last before any refit, and the last. Later ones are forecast.
    period: tuple[float, float, float] | None = None


class Loss(NamedTuple):
    objective: Tensor  # what training descends
    shown: Tensor  # a plain loss, which people can compare with the held-out loss


@runtime_checkable
class SiteModel(Protocol):
    """It needs no vmap: rows and tensors may have a first axis that runs over sites.

    Its options state its `folds`. Given rows' `fold`, `forward` predicts as if it never saw them.
    """

    @staticmethod
    def blueprint(
        options: Any,
        sites: Sequence[Rows],
        inputs: int,
        sums: "Sums",
        sizes: Sequence[int],
        spare: Sequence[Rows] | None = None,
    ) -> Blueprint:
        """Collective: from the hosted sites' training and `spare` rows, and all sites' `sizes`."""

    def local_patterns(self) -> Sequence[str]:
        """What never leaves a site, as in `agent.local`."""

    def adapt(self, rows: int, y: Tensor, x: Inputs | None = None) -> None:
        """Note the site's number of training rows, and a sample of their targets and inputs."""

    def cross_fit(self, on: bool) -> None:
        """While it is off, `loss` trains every member on every row."""

    def validated(self) -> Sequence[str]:
        """The parameters that learn only from held-out rows."""

    def falls_back(self) -> bool:
        """Whether it may lean on a model that the site has trained alone."""

    def share_for(self, own: nn.Module, rows: TensorRows) -> float:
        """The best for `fall_back_on`, by held-out rows."""

    def fall_back_on(self, own: nn.Module | None, share: float) -> None:
        """Blend in that share of the predictions of a model which the site has trained alone."""

    def loss(self, batch: TensorRows) -> Loss: ...
