"""A run's metric as people read it: RMSE for the squared error, accuracy for the error rate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import fmean

from elmix.families.base import Wording
from elmix.families.registry import family_with, metric_name
from elmix.report.numbers import column, percentages
from elmix.runs.records import Summary


def wording(summary: Summary) -> Wording | None:
    """None if the run was scored by `agent.metric`, and not by its family's own error."""
    family = family_with(summary.metric)
    return family.wording if family else None


@dataclass(frozen=True)
class Measure:
    name: str
    higher_is_better: bool
    convert: Callable[[float], float] | None = None  # from the metric, if that is another
    write: Callable[[Iterable[float | None]], list[str]] = column

    @classmethod
    def of(cls, summary: Summary) -> "Measure":
        if words := wording(summary):
            write = percentages if words.is_share else column
            return cls(words.measure, words.higher_is_better, words.convert, write)
        return cls(metric_name(summary.metric), summary.higher_is_better)

    def __call__(self, value: float | None) -> float | None:
        return value if value is None or self.convert is None else self.convert(value)

    def by_site(self, summary: Summary, key: str = "test") -> dict[str, float | None]:
        return {name: self(getattr(site, key)) for name, site in summary.sites.items()}

    def overall(self, summary: Summary, key: str = "test") -> float | None:
        """Over all test rows. Another metric cannot be pooled, so it gets the mean over sites."""
        sites = [site for site in summary.sites.values() if getattr(site, key) is not None]
        weights = [site.weight if self.convert else 1 for site in sites]
        total = sum(weights)
        shares = [weight / total for weight in weights]  # or a huge error could overflow
        return self(fmean([getattr(site, key) for site in sites], shares)) if sites else None
