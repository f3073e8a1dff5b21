"""What a finished run tells its user to think of the result."""

from dataclasses import replace

from elmix.config.components import folds_of, name_of
from elmix.config.schema import Config
from elmix.runs.records import Summary
from elmix.runs.verdict import NO_TEST_ROWS

_POOR = 0.8  # of the naive guess's error
_WARM = (
    "With init_from, the sites alone had only this run's rows, and any test row that the earlier"
    " run trained on is not fresh. Both flatter the models."
)


def with_verdict(summary: Summary, config: Config) -> Summary:
    """With what only the whole summary and the settings show."""
    counts = {site.test_rows for site in summary.sites.values()}
    shared = name_of(config.data) == "table" and len(counts) == 1 and _is_dealt(summary, config)
    scores = summary.scores and replace(summary.scores, shared_rows=shared)
    verdict = summary.verdict if any(counts) else NO_TEST_ROWS
    if verdict and config.init_from and config.data_rules == "auto" and summary.test is not None:
        verdict = replace(verdict, sentence=f"{verdict.sentence} {_WARM}")
    return replace(summary, verdict=verdict, scores=scores)


def _is_dealt(summary: Summary, config: Config) -> bool:
    numbered = list(summary.sites) == [str(agent) for agent in range(len(summary.sites))]
    return numbered and config.data.get("site") is None


def pointer_to_fit(summary: Summary, config: Config) -> str | None:
    """For a poor result on a table, from a model that does not cross-fit as `elmix fit`'s does."""
    if name_of(config.data) != "table" or folds_of(config.model):
        return None
    if (
        summary.test is not None
        and summary.naive is not None
        and summary.test > _POOR * summary.naive
    ):
        how = "little" if summary.test < summary.naive else "no"
        reason = f"These models are {how} better than the naive guess."
    elif any(warning.startswith("Mixing made") for warning in summary.warnings):
        reason = "Mixing did harm here."
    else:
        return None
    return (
        f"{reason} Try `elmix fit`, or add experiment=auto to this command: it uses a model and"
        " settings made for tables."
    )
