"""What training hands to the run folder. Lists follow the order of the sites."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Evaluation:
    """The aggregates' scores. None where there are no rows, or the score is not finite."""

    test_loss: list[float | None]  # in the model's units
    test: list[float | None]  # the metric, in the target's units
    heldout_loss: float | None  # mean over sites, each on its own held-out rows


@dataclass(frozen=True)
class RoundRecord:
    round: int  # from 1
    train_loss: list[float | None]  # None too for a site that took no part
    log_likelihood: float | None
    statistics: dict[str, float]  # the principal's: mu, sigma2, log_ratio, iterations, gap, ...
    trust: list[float] | None
    left_out: list[str]  # sites whose model was unusable in this round
    disagreement: float  # root mean square distance of the agents from their mean, before mixing
    seconds: dict[str, float]  # by phase
    evaluation: Evaluation | None  # every `log.every` rounds
    mixing: list[list[float]] | None  # P, in the rounds that have an evaluation
    absent: list[str] = field(default_factory=list)  # sites whose process was lost


@dataclass(frozen=True)
class SiteSummary:
    test: float | None
    trust: float | None
    train_rows: int
    test_rows: int
    rounds_left_out: int
    finetune_steps: int
    side: dict[str, float] | None
    rounds_absent: int = 0
    alone: float | None = None  # as `test`, had the site trained by itself
    naive: float | None = None  # as `test`, for the site's own mean or commonest class
    gain_error: float | None = None  # standard error of test − alone, paired by test row


@dataclass(frozen=True)
class Verdict:
    """Whether joining paid."""

    sentence: str
    gain: float | None = None  # the share of the error alone that joining cut; a loss is negative
    low: float | None = None  # the ends of its 95% interval
    high: float | None = None


@dataclass(frozen=True)
class Summary:
    """`summary.json`, less its format version."""

    principal: str
    rounds: int
    stop_reason: str
    log_likelihood: float | None
    metric: str  # "mse", "error_rate", or the name of `agent.metric`
    test: float | None  # mean over the sites that have a score
    heldout_loss: float | None
    sites: dict[str, SiteSummary]
    mixing: list[list[float]] | None
    warnings: list[str] = field(default_factory=list)  # plain sentences for the user
    higher_is_better: bool = False  # of `test`
    skipped: list[str] = field(default_factory=list)  # sites with no usable rows; not in `sites`
    alone: float | None = None  # means over the sites, as `test` is
    naive: float | None = None
    best_round: int | None = None  # whose models were kept, if the run chose one
    verdict: Verdict | None = None
