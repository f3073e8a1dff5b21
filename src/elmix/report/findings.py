"""The plain sentences that open the report."""

from statistics import fmean, median

from elmix.core.text import counted, listing
from elmix.families.registry import metric_name
from elmix.report.guarantee import guarantee_of
from elmix.report.measure import wording
from elmix.report.numbers import column
from elmix.report.outcome import Outcome
from elmix.runs.records import Summary
from elmix.runs.scores import DISTRUSTED_BELOW, STOP_REASONS

_MOST_NAMED = 12
_OWN_WEIGHT_ALONE = 0.9
_NOTABLE_CHANGE = 0.1  # in the held-out loss, as a share of it
PRIVATELY = (
    "The sites learnt a common model from noised sums, and each fitted its own on top of it."
)
NO_SITE = "The coordinator has no site, and gets no scores. Each site has its own in its report."


def findings(outcome: Outcome) -> list[str]:
    of_others = (_standing, _left_out) if outcome.is_own else (_trust, _left_out, _mixing)
    of_rounds = () if guarantee_of(outcome.summary) else (*of_others, _trend)
    parts = (_run, _errors, _naive, *of_rounds)
    sentences = [sentence for part in parts if (sentence := part(outcome))]
    if outcome.summary is not None:
        return sentences + remarks(outcome.summary) + masking(outcome.summary)
    absent = outcome.history[-1].get("absent")
    return sentences + (
        [f"Absent in the latest round: {listing(absent, _MOST_NAMED)}."] if absent else []
    )


def verdict_note(summary: Summary) -> str:
    """Which error the verdict speaks of, since the tables show another measure."""
    verdict = summary.verdict
    if verdict and verdict.score:
        test, alone, naive = column([verdict.test, verdict.alone, verdict.naive])
        return (
            f"That is the {verdict.score}, which is {test} {_where(summary)}, against {alone} alone"
            f" and {naive} for the naive guess."
        )
    if verdict and verdict.gain is not None:  # as earlier releases judged
        test, alone = column([summary.test, summary.alone])
        name = metric_name(summary.metric)
        return f"That is the {name}, which is {test} {_where(summary)}, against {alone} alone."
    return ""


def metric_note(summary: Summary) -> str:
    """`summary.json` has the metric itself, where the tables show its measure."""
    if summary.test is None or summary.alone is not None or not wording(summary):
        return ""
    name, (test,) = metric_name(summary.metric), column([summary.test])
    return f"summary.json has the {name}, which is {test} {_where(summary)}."


def _where(summary: Summary) -> str:
    return "here" if summary.all_sites and len(summary.sites) == 1 else "on average over the sites"


def remarks(summary: Summary) -> list[str]:
    """What the terminal says too, since the scores alone would hide it."""
    sentences = []
    if summary.best_round is not None:
        sentences.append(
            f"The models are those of round {summary.best_round:,}, the best on held-out rows."
        )
    if absent := [name for name, site in summary.sites.items() if site.rounds_absent]:
        longest = max(site.rounds_absent for site in summary.sites.values())
        sentences.append(
            f"The run went on without {counted(len(absent), 'lost site')} for"
            f" {'up to ' * (len(absent) > 1)}{counted(longest, 'round')}:"
            f" {listing(absent, _MOST_NAMED)}."
        )
    if skipped := summary.skipped:
        sentences.append(
            f"{counted(len(skipped), 'site')} had no usable rows, and got no model:"
            f" {listing(skipped, _MOST_NAMED)}."
        )
    return sentences


def masking(summary: Summary) -> list[str]:
    """A sentence, unless the run was in one process."""
    if (privacy := summary.privacy) is None or (privacy.guarantee and not privacy.fingerprints):
        return []
    if not privacy.masked:
        return ["What the sites sent each other was not masked."]
    *earlier, last = privacy.fingerprints or ["unknown"]
    before = f", after {counted(len(earlier), 'change')} of keys" if earlier else ""
    return [
        f"The sums were masked. The keys' fingerprint, the same at every site, is {last}{before}."
    ]


def whose(summary: Summary) -> str:
    """Opens the result of one rank's sites."""
    names, own = list(summary.sites), "its" if len(summary.sites) == 1 else "their"
    return (
        f"This is the result of {listing(names, _MOST_NAMED)}, from {own} own rows, in a run of"
        f" {counted(summary.all_sites or 0, 'site')}."
    )


def _run(outcome: Outcome) -> str:
    trained = (
        f"{counted(len(outcome.names), 'site')} trained for {counted(outcome.rounds, 'round')}"
    )
    if outcome.summary is None:
        return (
            f"This run has not finished: so far {trained}. The figures are the latest logged."
            " If it was stopped, resume=true continues it."
        )
    summary = outcome.summary
    reason = STOP_REASONS.get(summary.stop_reason, summary.stop_reason)
    if guarantee_of(summary):
        opening = f"{whose(summary)} " if summary.all_sites else ""
        return f"{opening}{PRIVATELY}"
    if summary.all_sites:
        trained = f"{whose(summary)} They trained for {counted(outcome.rounds, 'round')}"
    return f"{trained} with principal={summary.principal}, until {reason}."


def _errors(outcome: Outcome) -> str:
    ranked = outcome.ranked
    if not ranked:
        return "No site has a test score."
    (worst, highest), (best, lowest) = ranked[0], ranked[-1]
    measure, summary = outcome.measure, outcome.summary
    overall = measure.overall(summary) if summary else fmean(outcome.errors.values())
    texts = measure.write([overall, lowest, highest])
    how = "over all rows" if measure.convert else "on average"
    sentence = f"The test {outcome.metric} is {texts[0]} {how}"
    if highest != lowest:
        sentence += (
            f", from {texts[1]} at site {listing([best])} to {texts[2]} at site {listing([worst])}"
        )
    unscored = [name for name in outcome.names if name not in outcome.errors]
    if unscored:
        sentence += f". There is no test score for {listing(unscored, _MOST_NAMED)}"
    return f"{sentence}."


def _naive(outcome: Outcome) -> str:
    sites = outcome.summary.sites if outcome.summary else {}
    worse = [
        name
        for name, site in sites.items()
        if site.test is not None and site.naive is not None and site.test > site.naive
    ]
    if not worse:
        return ""
    count = counted(len(worse), "site")
    verdict = outcome.summary and outcome.summary.verdict
    how = f" in {outcome.metric}" if verdict and outcome.higher_is_better else ""  # not its score
    return f"The naive guess beats the model{how} at {count}: {listing(worse, _MOST_NAMED)}."


def _standing(outcome: Outcome) -> str:
    """The reason for any distrust is among the warnings."""
    sentences = []
    if outcome.trust:
        how = "distrusted" if outcome.distrusted else "trusted"
        sentences.append(
            f"The principal {how} these rows: the trust is {min(outcome.trust.values()):.2f}."
        )
    if weights := outcome.gradient_weights:
        share = _percent(sum(weights.values()))
        sentences.append(f"Their weight in the common model's last round was {share}.")
    return " ".join(sentences)


def _trust(outcome: Outcome) -> str:
    if not outcome.trust:
        return ""
    if not (low := outcome.distrusted):
        trusts = [line["trust"] for line in outcome.lines_with("trust")]
        dipped = [n for n in outcome.names if any((t[n] or 0) < DISTRUSTED_BELOW for t in trusts)]
        if dipped:
            return (
                f"All sites ended trusted, after earlier doubts of {listing(dipped, _MOST_NAMED)}."
            )
        return f"No site was distrusted: the lowest trust is {min(outcome.trust.values()):.2f}."
    takers = "The common model takes" if outcome.has_common_model else "Other sites take"
    return (
        f"The principal distrusted {counted(len(low), 'site')} (trust below {DISTRUSTED_BELOW}):"
        f" {listing(low, _MOST_NAMED)}. {takers} little from such a site; check its labels and"
        " units."
    )


def _left_out(outcome: Outcome) -> str:
    if outcome.summary is None:
        names = list(dict.fromkeys(name for line in outcome.history for name in line["left_out"]))
    else:
        names = [name for name, site in outcome.summary.sites.items() if site.rounds_left_out]
    if not names:
        return ""
    return (
        f"{counted(len(names), 'site')} gave an unusable model in at least one round, and that"
        f" model was left out of the mix: {listing(names, _MOST_NAMED)}."
    )


def _mixing(outcome: Outcome) -> str:
    if outcome.has_common_model:
        return (
            "The sites trained one common model. Each site also has its own copy of the model's"
            " local parameters, if there are any, as there are under elmix fit."
        )
    if outcome.mixing is None or len(outcome.names) == 1:
        return ""
    own = median(row[index] for index, row in enumerate(outcome.mixing))
    even = 1 / len(outcome.names)
    if body := outcome.summary and outcome.summary.body_mixing:
        features = median(row[index] for index, row in enumerate(body))
        return (
            f"In the last mix a typical site took {_percent(own)} of its last layer from itself,"
            f" and {_percent(features)} of its other layers; an equal share is {_percent(even)}."
        )
    if own >= _OWN_WEIGHT_ALONE:
        return f"The sites trained almost alone: a typical one kept {own:.0%} of its own model."
    return (
        f"In the last mix a typical site took {_percent(own)} of its model from itself;"
        f" equal weights would give {_percent(even)}."
    )


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _trend(outcome: Outcome) -> str:
    losses = {line["round"]: line["heldout_loss"] for line in outcome.lines_with("heldout_loss")}
    if len(losses) < 4 or (outcome.summary and outcome.summary.best_round is not None):
        return ""
    rounds = list(losses)
    last, best = rounds[-1], min(rounds, key=losses.__getitem__)
    late = rounds[len(rounds) * 3 // 4 - 1]
    if losses[best] <= 0:
        return ""
    if best <= late and losses[last] > (1 + _NOTABLE_CHANGE) * losses[best]:
        return (
            f"The held-out loss was lowest at round {best:,} and has risen by"
            f" {losses[last] / losses[best] - 1:.0%} since: try fewer rounds or a lower agent.lr."
        )
    if best == last and losses[last] < (1 - _NOTABLE_CHANGE) * losses[late]:
        return (
            f"The held-out loss was still falling, by {1 - losses[last] / losses[late]:.0%} since"
            f" round {late:,}: more rounds should help."
        )
    return ""
