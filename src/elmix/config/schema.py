"""The settings of a run. `configs/config.yaml` describes each key."""

from math import isnan
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from elmix.config.components import Spec, checked, choose, folds_of
from elmix.config.private import check_private
from elmix.config.section import Count, NonNegative, Positive, Section, Whole
from elmix.config.survival import check_survival
from elmix.config.tables import Names
from elmix.errors import InputError

DEFAULT_AGENTS = 6


class KernelConfig(Section):
    name: Literal["gaussian", "epanechnikov", "tricube", "uniform"] = "gaussian"
    bandwidth: Positive | Literal["auto"] = "auto"


class AgentConfig(Section):
    lr: Positive = 0.05
    local_steps: Count = 10
    shared_steps: Whole | Literal["auto"] = 0
    catch_up: bool = False
    batch_size: Count | Literal["auto"] | None = 32
    accumulate: Count = 1
    precision: Literal["float32", "bf16", "fp16"] = "float32"
    finetune_steps: Whole = 0
    proximal: NonNegative = 0.0
    clip_norm: Positive | None = 5.0
    buffers: Literal["mix", "local"] = "mix"
    local: Names = Field(default_factory=list)
    vectorize: bool = True
    optimizer: Spec | None = None
    scheduler: Spec | None = None
    loss: Spec | Literal["model"] | None = None
    metric: Spec | Literal["auc"] | None = None
    metric_direction: Literal["auto", "max", "min"] = "auto"
    residual: Spec | None = None


class OutputsConfig(Section):
    class_axis: Literal["auto", "first", "last"] = "auto"
    next_token: bool | Literal["auto"] = "auto"
    ignore_index: int | None = None


class StopConfig(Section):
    tolerance: NonNegative = 1e-5
    patience: Count = 5
    keep_best: bool = False
    no_gain: Count | None = None


class CorruptConfig(Section):
    sites: list[str] = Field(default_factory=list)
    labels: bool = False
    updates: Literal["reversed", "noisy", "nan"] | None = None
    scale: Positive = 4.0
    from_round: Count = 1

    @field_validator("updates", mode="before")
    @classmethod
    def _nan_is_a_word(cls, value: Any) -> Any:
        """Hydra reads `nan` as a number."""
        return "nan" if isinstance(value, float) and isnan(value) else value

    @model_validator(mode="after")
    def _says_what_and_where(self) -> Self:
        if bool(self.sites) != (self.labels or self.updates is not None):
            raise InputError(
                "corrupt: set both corrupt.sites and one of corrupt.labels, corrupt.updates"
            )
        return self


class PrivacyConfig(Section):
    sums: Literal["plain", "masked"] = "plain"
    principal_sees: Literal["models", "scores"] = "models"
    strict: bool = True

    @property
    def totals_only(self) -> bool:
        return self.sums == "masked" or self.principal_sees == "scores"


class RunPrivacyConfig(PrivacyConfig):
    """With the keys of differential privacy, which `Mixer` does not offer."""

    epsilon: Annotated[Positive, Field(ge=0.001)] | None = None  # less overflows the noise
    delta: Annotated[Positive, Field(lt=1)] = 1e-5
    budget: Positive | None = None
    ledger: str | None = Field(default=None, min_length=1)


class LogConfig(Section):
    every: Count = 10


class CheckpointConfig(Section):
    every: Count = 25
    keep: int = Field(default=3, ge=2)


class TimeoutConfig(Section):
    startup: Positive = 900.0
    stall: Positive = 300.0


class LaunchConfig(Section):
    nproc: Count = 1
    max_restarts: Whole = 0


class MixerOptions(Section):
    batch_size: Count | None
    every: Count
    samples: Whole
    seed: Whole
    exchange: Literal["all_gather", "sharded"]
    buffers: Literal["mix", "local"]
    heldout_at: Literal["principal", "sites"]
    local: Names
    overlap: bool
    task: Literal["regression", "classification"] | None


class Config(Section):
    run_dir: str | None = None
    seed: Whole = 0
    rounds: Count = 100
    resume: bool = False
    agents: Count | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    exchange: Literal["all_gather", "sharded"] = "all_gather"
    overlap: bool = False
    heldout_at: Literal["principal", "sites"] = "principal"
    dedicated_principal: bool = False
    participation: Annotated[Positive, Field(le=1)] = 1.0
    min_sites: Count | None = None
    init_from: str | None = None
    init_weight: NonNegative = 0.0
    measure_alone: bool = False
    leave_site_out: bool = False
    data_rules: Literal["basic", "auto"] = "basic"
    data: dict[str, Any] = Field(default_factory=lambda: choose("data", "digits"))
    model: dict[str, Any] = Field(default_factory=lambda: choose("model", "mlp"))
    principal: dict[str, Any] = Field(default_factory=lambda: choose("principal", "moments"))
    kernel: KernelConfig = KernelConfig()
    agent: AgentConfig = AgentConfig()
    outputs: OutputsConfig = OutputsConfig()
    stop: StopConfig = StopConfig()
    corrupt: CorruptConfig = CorruptConfig()
    privacy: RunPrivacyConfig = RunPrivacyConfig()
    log: LogConfig = LogConfig()
    checkpoint: CheckpointConfig = CheckpointConfig()
    timeout: TimeoutConfig = TimeoutConfig()
    launch: LaunchConfig = LaunchConfig()

    @property
    def rows_stay(self) -> bool:
        """Masks would be worth nothing if held-out rows went to rank 0."""
        return self.heldout_at == "sites" or self.privacy.sums == "masked"

    @property
    def folds(self) -> int:
        """A model that cross-fits needs no rows set aside, but its folds must stay at the site."""
        return folds_of(self.model) if self.agent.loss is None and self.rows_stay else 0

    @model_validator(mode="after")
    def _check_components(self) -> Self:
        for key in ("data", "model", "principal"):
            getattr(self, key).update(checked(key, getattr(self, key)))
        for key in ("optimizer", "scheduler", "loss", "metric", "residual"):
            if isinstance(spec := getattr(self.agent, key), dict):
                checked(f"agent.{key}", spec)
        if self.overlap and (self.agent.shared_steps or self.privacy.epsilon is not None):
            raise InputError(
                "overlap cannot go with agent.shared_steps or privacy.epsilon, as in elmix fit,"
                " because each step then needs the sum of the one before: leave it out"
            )
        check_survival(self.model_dump())
        check_private(self.model_dump())
        return self
