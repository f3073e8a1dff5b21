"""What training hands to the run folder. Lists follow the order of the sites."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from elmix.core.messages import message

Finding: TypeAlias = Literal["gain", "no_difference", "loss", "guessing"]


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
    disagreement: float | None  # root mean square distance of the agents from their mean, if seen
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
    r2: float | None = None  # the mean over the targets
    auc: float | None = None  # or, for a time to an event, the concordance
    test_labels: int | None = None  # more than `test_rows` if a row has a class at many positions
    test_weight: float | None = None  # of those labels, if the rows have weights
    one_class: bool = False  # the model predicts one class for all test rows, and not rightly
    withholds: bool = False  # scores that would count its cases of a rare class
    gradient_weight: float | None = None  # in the last round's steps of a common model
    own_share: float = 0.0  # of its predictions, from the model that it trained alone
    reason: str | None = None  # for which the principal doubted it in the last round

    @property
    def weight(self) -> float:
        """Of its test error, in a mean over the test rows of all sites."""
        return self.test_weight or self.test_labels or self.test_rows or 1


@dataclass(frozen=True)
class Verdict:
    """Whether joining paid."""

    sentence: str
    gain: float | None = None  # the share that joining cut of the lesser of `alone` and `naive`
    low: float | None = None  # the ends of its 95% interval
    high: float | None = None
    finding: Finding | None = None
    score: str | None = None  # the name of the next three, which are means over the sites
    test: float | None = None
    alone: float | None = None
    naive: float | None = None


@dataclass(frozen=True)
class Bin:
    """Test rows with neighbouring predictions."""

    rows: int
    predicted: float  # means over the rows
    actual: float
    deviation: float | None = None  # the standard deviation of actual − predicted, for numbers


@dataclass(frozen=True)
class TargetScores:
    name: str
    rmse: float
    naive_rmse: float
    r2: float | None  # None if the target never varies
    naive_r2: float | None
    bins: list[Bin]


@dataclass(frozen=True)
class ClassScores:
    name: str
    rows: int  # that have this class
    recall: float | None
    naive_recall: float | None
    precision: float | None


@dataclass(frozen=True)
class ThresholdScores:
    """If the second of two classes is predicted wherever its probability reaches the threshold."""

    threshold: float
    sensitivity: float | None
    specificity: float | None
    precision: float | None


@dataclass(frozen=True)
class Classification:
    accuracy: float
    naive_accuracy: float
    auc: float | None  # within each site, so the naive guess has 0.5
    classes: list[ClassScores]
    other_classes: int  # how many are too rare to be listed
    confusion: list[list[int]]  # actual by predicted; any other classes share a last row and column
    calibration: list[Bin]  # of the second of two classes, or else of the predicted one
    thresholds: list[ThresholdScores] = field(default_factory=list)  # with two classes


@dataclass(frozen=True)
class RiskGroup:
    """Test rows of similar risk, and their survival to as many of the times as enough reached."""

    rows: int
    predicted: list[float]
    observed: list[float]  # Kaplan–Meier's, from the events and censored rows in each interval


@dataclass(frozen=True)
class SurvivalScores:
    events: int
    concordance: float | None  # over the pairs of rows that share a site
    brier: float  # weighted for censoring, in the mean over the `times`
    naive_brier: float
    times: list[float]  # at which the intervals end
    groups: list[RiskGroup]  # from the lowest risk


@dataclass(frozen=True)
class Scores:
    """Over the test rows of all sites together, each predicted by its own site's model."""

    rows: int
    sites_left_out: int  # with too few test rows to sum up, or a prediction that is not finite
    targets: list[TargetScores] = field(default_factory=list)
    classification: Classification | None = None
    shared_rows: bool = False  # all sites have the same test rows, which `rows` counts for each
    survival: SurvivalScores | None = None


@dataclass(frozen=True)
class ColumnImportance:
    name: str
    rise: float  # of the mean test loss, when the column is shuffled within each site
    error: float  # the standard error of that


@dataclass(frozen=True)
class Importance:
    rows: int  # the sample that it was measured on
    sites: int
    columns: list[ColumnImportance]  # the most important first
    other_columns: int  # how many are not listed


@message
class LeftOutScore:
    """One such score, such as the AUC, with its 95% interval."""

    score: str
    of: str  # a target or class, or "" if it covers them all
    value: float | None
    low: float | None
    high: float | None


@message
class LeftOutSite:
    """The scores, on all the site's rows, of a common model that was trained without them."""

    rows: int
    error: float | None = None
    naive: float | None = None  # as `error`, for the mean or commonest class of those rows
    scores: list[LeftOutScore] = field(default_factory=list)  # those that the rows can support
    withholds: bool = False  # scores that would count its cases of a rare class


@dataclass(frozen=True)
class LeaveSiteOut:
    metric: str  # of the errors: "mse", "error_rate" or "log_loss"
    sites: dict[str, LeftOutSite]
    folds: list[list[str]]  # the sites that were left out together
    faulty: list[str]  # those that no fold trained on


@dataclass(frozen=True)
class Spent:
    """One kind of noised sum."""

    what: str
    times: int
    share: float  # of the run's μ², which is what adds up over sums


@dataclass(frozen=True)
class Guarantee:
    """The differential privacy of all that left a site, and so of the common model."""

    epsilon: float
    delta: float
    group: str | None  # the column whose groups it holds for; without one, for each row
    spent_on: list[Spent]
    runs: int  # that have spent on these rows, this one included
    total_epsilon: float  # of those runs together, at `delta`
    other_runs: int = 0  # with another `group`, which the totals cannot include
    budget: float | None = None
    ledgers: list[str] = field(default_factory=list)  # with none, earlier runs are not counted


@dataclass(frozen=True)
class Privacy:
    """How the sums between several ranks travelled, and any guarantee that noise gave them."""

    masked: bool
    fingerprints: list[str]  # of each list of keys since this rank last started
    guarantee: Guarantee | None = None


@dataclass(frozen=True)
class Summary:
    """`summary.json`, less its format version."""

    principal: str
    rounds: int
    stop_reason: str
    log_likelihood: float | None
    metric: str  # "mse", "error_rate", "log_loss", or the name of `agent.metric`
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
    target: list[str] = field(default_factory=list)  # the columns predicted, for a table
    scores: Scores | None = None
    importance: Importance | None = None
    notes: list[str] = field(default_factory=list)  # what was understood of the data
    body_mixing: list[list[float]] | None = None  # if given, `mixing` is that of the head alone
    privacy: Privacy | None = None  # None in one process without an epsilon
    refitted: bool = False  # the models have learnt from the test rows since they were scored
    all_sites: int | None = None  # their number, if this is the result of one rank's sites alone
    leave_site_out: LeaveSiteOut | None = None
