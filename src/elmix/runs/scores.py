"""Sites' scores, of which some may be missing, and the words for them."""

from collections.abc import Iterable, Mapping

from elmix.core.text import printable

DISTRUSTED_BELOW = 0.5
METRIC_NAMES = {"mse": "mean squared error", "error_rate": "error rate", "auc": "AUC"}
STOP_REASONS = {
    "rounds": "the limit on rounds was reached",
    "settled": "the models had settled",
    "no_gain": "the held-out loss no longer fell",
}


def mean_of(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def metric_name(metric: str) -> str:
    return METRIC_NAMES.get(metric) or printable(metric)


def worst_first(
    errors: Mapping[str, float | None], higher_is_better: bool = False
) -> list[tuple[str, float]]:
    """The sites that have an error, each with that error."""
    scored = [(name, error) for name, error in errors.items() if error is not None]
    return sorted(scored, key=lambda pair: pair[1] if higher_is_better else -pair[1])
