"""Sites' scores, of which some may be missing, and the words for them."""

from collections.abc import Iterable, Mapping

DISTRUSTED_BELOW = 0.5
STOP_REASONS = {
    "rounds": "the limit on rounds was reached",
    "settled": "the models had settled",
    "no_gain": "the held-out loss no longer fell",
}


def mean_of(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def worst_first(
    errors: Mapping[str, float | None], higher_is_better: bool = False
) -> list[tuple[str, float]]:
    """The sites that have an error, each with that error."""
    scored = [(name, error) for name, error in errors.items() if error is not None]
    return sorted(scored, key=lambda pair: pair[1] if higher_is_better else -pair[1])
