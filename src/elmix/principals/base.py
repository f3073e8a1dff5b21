"""What a principal is told, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from elmix.config.schema import KernelConfig
from elmix.core.serialization import Tree
from elmix.tasks.task import Score, Task


@dataclass(frozen=True)
class Setting:
    """What the principal knows from the start. Every tensor it sees is on the CPU."""

    sizes: Tensor  # (k,) training rows of each agent
    side: Tensor | None  # (k, d)
    kernel: KernelConfig
    task: Task
    residual: Score  # one value a row: the user's function, or `task.residuals`
    targets: Tensor | None  # of the m held-out rows
    sites: Tensor | None  # (m,) the site of each held-out row, or −1 for none
    seed: int
    site_rows: Tensor | None = None  # (k,) numbers of held-out rows that stay at the sites
    has_head: bool = False  # the model has a body and a head, so `Decision.body` has an effect


@dataclass(frozen=True)
class Holder:
    """What a site knows when it judges the agents on held-out rows that stay with it."""

    site: int
    counts: tuple[int, ...]  # every site's number of held-out rows, as in `Setting.site_rows`
    task: Task
    residual: Score
    seed: int
    at_site: bool = True  # false if rank 0 holds the rows, and tries a principal's offers on them

    @property
    def agents(self) -> int:
        return len(self.counts)

    @property
    def rows(self) -> int:
        return self.counts[self.site]


@dataclass(frozen=True)
class Evidence:
    """What the agents showed in one round. Entries of unhealthy agents are zero."""

    round: int  # from 1
    healthy: Tensor  # (k,) bool, never all false
    rows: Tensor | None = None  # (r,) the held-out rows that the principal asked for
    predictions: Tensor | None = None  # (k, r, outputs)
    distances: Tensor | None = None  # (k, k) squared distances between parameters
    # What `summarise` gave, by site. Sites may be missing, and nothing here has been checked.
    summaries: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    trained: Tensor | None = None  # (k,) bool, if only some agents trained in this round
    sample: Tensor | None = None  # (k, s) the same thousand or so parameters of each agent

    @property
    def active(self) -> Tensor:
        """(k,) bool: the healthy agents that trained, or all healthy ones if none of them did."""
        if self.trained is None or not (self.healthy & self.trained).any():
            return self.healthy
        return self.healthy & self.trained


@dataclass(frozen=True)
class Decision:
    """Every row of `p` sums to 1, an unhealthy agent's too, and unhealthy columns are zero."""

    p: Tensor | None  # (k, k) float64; None for a `CoordinateRule`
    log_likelihood: float | None = None
    trust: Tensor | None = None  # (k,)
    statistics: dict[str, float] = field(default_factory=dict)  # logged as they are
    body: Tensor | None = None  # as `p`, for all but the model's head; None follows `p`
    reasons: dict[int, str] = field(default_factory=dict)  # why each site is distrusted, if it is


class Principal(ABC):
    """Built on every rank, but only rank 0 starts it and asks it to decide.

    Randomness must come from the seed and the round, or be part of `state`.
    """

    needs_heldout = False
    needs_distances = False
    uses_side = False
    judges_at_sites = False  # whether it has `site_rows` and `summarise`, for heldout_at=sites
    # It has `offers`. Sites then run those and their own model, in place of all k models.
    makes_offers = False
    # Logged if it uses side information, and there is none.
    without_side = (
        "the kernel weights w are uniform: every agent gets the plain average of all models."
        " principal=heldout can tell sites apart without it."
    )
    # Whether a run ends by checking, and warning, if sites would have done better unmixed.
    checks_harm = False
    # The most closing local steps, as a share of all steps before them. Held-out rows choose.
    closing_share = 0.0
    # False if P is always the identity. Sites then share no gradients, and choose rounds alone.
    mixes = True
    # It decides without seeing any model, and each row of P keeps an agent's own model or is the
    # same as all others. So it works with masked sums.
    sums_suffice = False
    needs_scores = False  # under shared steps, `Evidence.summaries` has each site's five scores
    setting: Setting

    def without_models(self) -> "Principal":
        """What takes its place under shared steps, if it may not see the sites' models."""
        return self

    def start(self, setting: Setting) -> None:
        self.setting = setting

    def rows(self, round: int) -> Tensor | None:
        """The held-out rows that every agent's model must predict in this round."""
        return None

    def offers(self, evidence: Evidence) -> list[Decision]:
        """Mixtures to try on each site's `site_rows`, wherever they are, before it decides.

        In the closing rounds nothing is tried, and `decide` gets no summaries.
        """
        return []

    def site_rows(self, round: int, holder: Holder) -> Tensor | None:
        """The site's own held-out rows on which it runs every agent's model in this round.

        This and `summarise` run on the site's rank, where the principal is not started, so they
        may depend only on its options and on their arguments.
        """
        return None

    def summarise(
        self, round: int, holder: Holder, predictions: Tensor, targets: Tensor
    ) -> dict[str, Tensor]:
        """All that the site sends about its `site_rows`.

        `predictions` are (k, rows, outputs), and those of a broken agent may be NaN or huge.
        With `makes_offers`, they are those of the site's own agent and then of each offer.
        """
        return {}

    @abstractmethod
    def decide(self, evidence: Evidence) -> Decision: ...

    def rows_to_review(self, round: int) -> Tensor | None:
        """The held-out rows on which to check this round's aggregates, once they are formed."""
        return None

    def review(self, evidence: Evidence) -> None:  # noqa: B027 - optional
        """See the aggregates' predictions on `rows_to_review`."""

    def state(self) -> Tree:
        """Whatever carries over from round to round."""
        return None

    def restore(self, state: Tree) -> None:  # noqa: B027 - optional
        """Continue from an earlier `state`."""


class CoordinateRule(Principal):
    """Gives all agents one aggregate, each coordinate formed by itself. There is no P."""

    def decide(self, evidence: Evidence) -> Decision:
        return Decision(p=None)

    @abstractmethod
    def combine(self, values: Tensor) -> Tensor:
        """(healthy agents, n) -> (n,), for any slice of the parameters, on any rank or device."""
