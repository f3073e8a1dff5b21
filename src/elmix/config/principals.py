"""Options of the built-in principals."""

from typing import Annotated, Literal

from pydantic import Field

from elmix.config.section import Section, Share, Whole


class MomentsOptions(Section):
    probe: Literal["fresh", "fixed"] = "fresh"


class TrimmedMeanOptions(Section):
    trim: Annotated[Share, Field(lt=0.5)] = 0.25


class KrumOptions(Section):
    faulty: Whole | None = None


PRINCIPALS: dict[str, tuple[str, type[Section]]] = {
    "moments": ("elmix.principals.moments.Moments", MomentsOptions),
    "kernel": ("elmix.principals.kernel.Kernel", Section),
    "fedavg": ("elmix.principals.fedavg.FedAvg", Section),
    "local": ("elmix.principals.local.Local", Section),
    "median": ("elmix.principals.median.Median", Section),
    "trimmed_mean": ("elmix.principals.trimmed_mean.TrimmedMean", TrimmedMeanOptions),
    "krum": ("elmix.principals.krum.Krum", KrumOptions),
}
