"""Options of the built-in data sets and models."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from elmix.config.section import Count, NonNegative, Positive, Section, Share
from elmix.config.tuning import FOLDS
from elmix.errors import InputError

STREAM_ROWS = 2000


class Shares(Section):
    """How much of a site's data is set aside. The test rows do not depend on `heldout_share`."""

    test_share: Share = 0.2
    heldout_share: Share = 0.1

    @model_validator(mode="after")
    def _leave_training_rows(self) -> Self:
        if self.test_share + self.heldout_share >= 1:
            raise InputError("data.test_share and data.heldout_share leave no rows to train on")
        return self


class DigitsOptions(Shares):
    split: Literal["rotated", "even", "dirichlet"] = "rotated"
    max_angle: NonNegative = 30.0
    concentration: Positive = 0.3


class SyntheticOptions(Shares):
    rows: int = Field(default=200, ge=3)
    features: Count = 8
    variation: NonNegative = 0.5
    noise: NonNegative = 0.1


class CustomDataOptions(Shares):
    task: Literal["regression", "classification"] | None = None
    classes: Count | None = None
    collate: dict[str, Any] | None = None
    pad_value: float = 0
    stream_rows: Count = STREAM_ROWS


class ModelOptions(Section):
    folds: ClassVar[int] = 0  # a `SiteModel` has a member for each


class MlpOptions(ModelOptions):
    hidden: list[Count] = Field(default_factory=lambda: [32])


class CnnOptions(ModelOptions):
    channels: list[Count] = Field(default_factory=lambda: [16, 32], min_length=1)


class TabularOptions(ModelOptions):
    folds: ClassVar[int] = FOLDS
    width: Count | Literal["auto"] = "auto"
    version: Count = 3


DATA: dict[str, tuple[str, type[Section]]] = {
    "digits": ("elmix.data.digits.digits", DigitsOptions),
    "synthetic": ("elmix.data.synthetic.synthetic", SyntheticOptions),
}
MODELS: dict[str, tuple[str, type[ModelOptions]]] = {
    "linear": ("elmix.models.linear", ModelOptions),
    "mlp": ("elmix.models.mlp", MlpOptions),
    "cnn": ("elmix.models.cnn", CnnOptions),
    "tabular": ("elmix.models.tabular.Tabular", TabularOptions),
}
