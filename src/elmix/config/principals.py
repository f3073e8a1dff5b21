"""Options of the built-in principals."""

from typing import Annotated, Literal

from pydantic import Field

from elmix.config.section import Count, NonNegative, Positive, Section, Share, Whole


class MomentsOptions(Section):
    probe: Literal["fresh", "fixed"] = "fresh"


class HeldoutOptions(Section):
    alpha: Positive = 16.0
    rows_per_site: Count = 12
    closing: NonNegative = 0.4


class TrimmedMeanOptions(Section):
    trim: Annotated[Share, Field(lt=0.5)] = 0.25


class KrumOptions(Section):
    faulty: Whole | None = None


PRINCIPALS: dict[str, tuple[str, type[Section]]] = {
    "moments": ("elmix.principals.moments.Moments", MomentsOptions),
    "heldout": ("elmix.principals.heldout.Heldout", HeldoutOptions),
    "kernel": ("elmix.principals.kernel.Kernel", Section),
    "fedavg": ("elmix.principals.fedavg.FedAvg", Section),
    "local": ("elmix.principals.local.Local", Section),
    "median": ("elmix.principals.median.Median", Section),
    "trimmed_mean": ("elmix.principals.trimmed_mean.TrimmedMean", TrimmedMeanOptions),
    "krum": ("elmix.principals.krum.Krum", KrumOptions),
}
