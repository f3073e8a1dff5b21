"""What the rest of elmix asks of a kind of target."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from elmix.config.tuning import Tuning
from elmix.families.clusters import INDEPENDENT, Clusters
from elmix.families.estimates import Score
from elmix.families.likelihood import Likelihood
from elmix.families.scoring_rule import ScoringRule
from elmix.families.survival.timeline import Timeline
from elmix.families.tally import Scorer, Setup

Kind: TypeAlias = str  # a key of `FAMILIES`
Axis: TypeAlias = Literal["first", "last"]
Columns: TypeAlias = dict[str, np.ndarray]  # of a table of predictions

IGNORED = -100  # the class of a position with no label, as in torch's cross-entropy


@dataclass(frozen=True)
class Coding:
    """How a model's outputs and its data's targets stand for what is predicted."""

    # A label names one of the classes; or marks it among all; or is 0 or 1 for its own logit.
    form: Literal["classes", "one_hot", "binary"] = "classes"
    class_axis: Axis = "first"  # of a row's axes
    next_token: bool = False  # a position predicts the label of the one after it
    probabilities: bool = False  # the outputs have been through a sigmoid or a softmax
    ignore_index: int | None = None  # besides −100


@dataclass(frozen=True)
class Wording:
    """How reports speak of a family's error."""

    error: str  # its name
    measure: str  # the name of what tables show in its place
    convert: Callable[[float], float]  # from the error to that measure
    naive_guess: str
    higher_is_better: bool = False  # of the measure
    is_share: bool = False  # the measure is written as a percentage
    score: str | None = None  # the name of its `ScoringRule`, unless that is the error
    ranking: str = "AUC"  # the name of the share of pairs that it puts in the right order


@dataclass(frozen=True)
class Family(ABC):
    """Its methods score what `predictions` and `targets` give, and return one value a row."""

    kind: ClassVar[Kind]  # as model files and settings name it
    metric: ClassVar[str]  # as summary.json names the mean of `errors`
    wording: ClassVar[Wording]
    categorical: ClassVar[bool] = False  # a target is the index of one of the predicted logits
    loss_in_nats: ClassVar[bool] = False  # `losses` are negative log-likelihoods as they stand

    coding: Coding = Coding()
    scale: Sequence[float] | None = None  # target units per model unit, for each output
    timeline: Timeline | None = None  # of a time to an event

    def likelihood(self, tuning: Tuning) -> Likelihood:
        """For `model=tabular`."""
        raise NotImplementedError

    def naive_guess(self, targets: Tensor, weight: Tensor, outputs: int) -> Tensor:
        """The best prediction for all these rows that ignores their inputs."""
        return weight @ targets / weight.sum()

    @abstractmethod
    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        """From the model's output, whose first `leading` axes run over agents and rows."""

    @abstractmethod
    def targets(self, y: Tensor) -> Tensor:
        """From the data's targets."""

    def as_given(self, predictions: Tensor, targets: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """The reverse of those two but for shape, if the model gives `size` numbers for a row."""
        return predictions, targets

    @abstractmethod
    def fits(self, predictions: Tensor, targets: Tensor) -> bool:
        """Whether their shapes allow the one to be scored against the other."""

    def label_counts(self, targets: Tensor) -> Tensor:
        """How many labels each row has. In a mean over rows, each label counts alike."""
        return torch.ones(len(targets), dtype=torch.int64, device=targets.device)

    @abstractmethod
    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """What training descends, in the model's units."""

    @abstractmethod
    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """Each row's share of the `metric`, in the target's own units."""

    @abstractmethod
    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """What the paper's moment restrictions are about."""

    @abstractmethod
    def decode(
        self, predictions: Tensor, names: Sequence[object] = (), centres: Sequence[float] = ()
    ) -> Columns:
        """Through the inverse link, into the target's units. Unnamed outputs are numbered."""

    @abstractmethod
    def scorer(self, setup: Setup) -> Scorer[Any]:
        """Collective: for the test sums, the naive guess and the scores of the final models."""

    @abstractmethod
    def scoring_rule(self, known: list[tuple[Tensor, Tensor]]) -> ScoringRule:
        """For the verdict, from batches of a site's training targets and their rows' weights."""

    @abstractmethod
    def scores(
        self,
        predictions: Tensor,
        targets: Tensor,
        sites: np.ndarray,
        clusters: Clusters = INDEPENDENT,
    ) -> list[Score]:
        """With intervals, on rows of a table that are all at hand. `sites` has each row's index."""

    @abstractmethod
    def mislabelled(self, y: Tensor, outputs: int) -> Tensor:
        """The data's targets, as a faulty site would have them."""

    @abstractmethod
    def examples(self, targets: Tensor, outputs: int) -> tuple[Tensor, Tensor, Tensor]:
        """Targets shaped like these, with right predictions for them and wrong ones."""


def prediction_columns(values: np.ndarray, names: Sequence[object] = ()) -> Columns:
    """From (rows, outputs)."""
    if values.shape[1] == 1:
        return {"prediction": values[:, 0]}
    names = names or range(values.shape[1])
    return {f"prediction_{name}": values[:, n] for n, name in enumerate(names)}
