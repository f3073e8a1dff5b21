"""What differential privacy covers in a run, in plain words."""

from elmix.core.text import counted, listing, printable, quoted
from elmix.runs.model_files import COMMON_FILE, MODELS
from elmix.runs.records import Guarantee, Summary

_PURPOSES = {
    "noised counts": "the sites' sizes",
    "noised scales": "the centres and spreads of numbers",
    "noised means": "the columns' means",
    "noised gradient": "training",
}


def guarantee_of(summary: Summary | None) -> Guarantee | None:
    return summary.privacy.guarantee if summary and summary.privacy else None


def guarantee_sentences(summary: Summary | None) -> list[str]:
    if summary is None or (found := guarantee_of(summary)) is None:
        return []
    unit = f"the rows of each {quoted(found.group)}" if found.group else "each row"
    parts = [
        f"{each.share:.0%} on {_PURPOSES.get(each.what, printable(each.what))}"
        f" ({counted(each.times, 'sum')})"
        for each in found.spent_on
    ]
    sentences = [
        f"This run spent ε = {found.epsilon:g} at δ = {found.delta:g}, for {unit}. That covers all"
        " that left a site, against the coordinator and any one other site.",
        f"It spent {', '.join(parts)}.",
        f"The common model is covered, so {MODELS}/{COMMON_FILE} may be shared. A site's own model"
        " is not covered, and nor are its scores, summary and report: they are made from its rows"
        " without noise, so keep them at the site.",
    ]
    return sentences + [_so_far(found)] * bool(summary.sites)


def _so_far(found: Guarantee) -> str:
    if not found.ledgers:
        return (
            "No ledger was kept, so other runs on these rows are not counted: set privacy.ledger."
        )
    limit = f", of a budget of {found.budget:g}" if found.budget else ""
    more = f" and {len(found.ledgers) - 1} more" * (len(found.ledgers) > 1)
    return (
        f"In all, {counted(found.runs, 'run has', 'runs have')} spent ε ="
        f" {found.total_epsilon:.3g} on these rows{limit}. The ledger is"
        f" {listing(found.ledgers[:1])}{more}."
    )


def overspending(found: Guarantee) -> list[str]:
    """Warnings that the run's own ε is not the whole story."""
    warnings = []
    if found.runs > 1 and found.budget is None:
        warnings.append(
            f"These rows have now spent ε = {found.total_epsilon:.3g} in {found.runs} runs, which"
            f" is more than this run's {found.epsilon:g}. privacy.budget sets a limit on the total."
        )
    if found.other_runs:
        warnings.append(
            f"The total of ε leaves out {counted(found.other_runs, 'run')} with another --group."
        )
    return warnings
