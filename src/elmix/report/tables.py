"""The results as tables of text, which the terminal and the page both show."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from elmix.core.text import counted, labels, listing
from elmix.report.measure import Measure, wording
from elmix.report.numbers import column, counts, percentages, unit_scores
from elmix.runs.records import Classification, ColumnImportance, Scores, Summary

_NAME_WIDTH = 48
_FEWEST_FOR_RECALL = 5  # test rows, for a class to be named among the worst


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]
    footer: list[str] = field(default_factory=list)
    note: str = ""

    @classmethod
    def of(cls, columns: Sequence[tuple[str, Sequence[str]]], note: str = "") -> "Table":
        rows = zip(*(cells for _, cells in columns), strict=True)
        return cls([heading for heading, _ in columns], [list(row) for row in rows], note=note)


def baselines(summary: Summary) -> list[str]:
    """The fields of the summary, and of its sites, to show beside the test error."""
    return [key for key in ("alone", "naive") if getattr(summary, key) is not None]


def baselines_note(summary: Summary) -> str:
    if not (words := wording(summary)):  # a run with a metric of its own has no baselines
        return ""
    name, guess = words.measure, words.naive_guess
    meanings = {
        "alone": f'"alone" is the {name} had the site trained by itself',
        "naive": f'"naive" is the {name} of always guessing the site\'s {guess}',
    }
    return "; ".join(meanings[key] for key in baselines(summary)) + "." * bool(baselines(summary))


def site_table(summary: Summary, names: Sequence[str]) -> Table:
    """Its first columns are the site, the test score and the `baselines`."""
    measure, keys = Measure.of(summary), ["test", *baselines(summary)]
    sites = [summary.sites[name] for name in names]
    scores = [measure(getattr(site, key)) for site in sites for key in keys]
    texts = measure.write([*scores, *(measure.overall(summary, key) for key in keys)])
    columns = [("site", labels(names, _NAME_WIDTH))]
    for place, heading in enumerate([f"test {measure.name}", *keys[1:]]):
        columns.append((heading, texts[place : len(scores) : len(keys)]))
    ranking = words.ranking if (words := wording(summary)) else "AUC"
    for heading, values in (("R²", [s.r2 for s in sites]), (ranking, [s.auc for s in sites])):
        if heading != measure.name and any(value is not None for value in values):
            columns.append((heading, unit_scores(values)))
    columns.append(("training rows", counts(site.train_rows for site in sites)))
    columns.append(("test rows", counts(site.test_rows for site in sites)))
    if any(site.trust is not None for site in sites):
        columns.append(("trust", ["-" if s.trust is None else f"{s.trust:.2f}" for s in sites]))
    notes = [baselines_note(summary)]
    if any(site.own_share for site in sites):
        columns.append(("own share", [f"{s.own_share:.0%}" if s.own_share else "-" for s in sites]))
        notes.append('"own share" of its predictions comes from the model that it trained alone.')
    if summary.refitted:
        notes.append("The saved models went on to learn from the test rows too.")
    for heading, numbers in (
        ("closing steps", [site.finetune_steps for site in sites]),
        ("rounds left out", [site.rounds_left_out for site in sites]),
        ("rounds absent", [site.rounds_absent for site in sites]),
    ):
        if any(numbers):
            columns.append((heading, counts(numbers)))
    table, footer = Table.of(columns), ["all rows" if measure.convert else "mean"]
    return Table(table.header, table.rows, footer + texts[len(scores) :], " ".join(notes).strip())


def score_tables(summary: Summary, most_classes: int) -> list[Table]:
    """Over all test rows, each score beside that of the naive guess."""
    if (scores := summary.scores) is None:
        return []
    if found := scores.classification:
        accuracies = percentages([found.accuracy, found.naive_accuracy])
        columns = [("accuracy", accuracies[:1]), ("naive", accuracies[1:])]
        if found.auc is not None:
            columns += [("AUC", unit_scores([found.auc])), ("naive", unit_scores([0.5]))]
        named = [("target", labels(summary.target, _NAME_WIDTH) or ["class"])]
        by_class = [_class_table(found, most_classes)] if found.classes else []
        return [Table.of(named + columns), *by_class]
    if timed := scores.survival:
        briers = unit_scores([timed.brier, timed.naive_brier])
        columns = [
            ("target", labels(summary.target, _NAME_WIDTH)),
            ("concordance", unit_scores([timed.concordance])),
            ("naive", unit_scores([0.5])),
            ("Brier score", briers[:1]),
            ("naive", briers[1:]),
        ]
        return [Table.of(columns)]
    if not (targets := scores.targets):
        return []
    errors = column([error for each in targets for error in (each.rmse, each.naive_rmse)])
    columns = [
        ("target", labels([each.name for each in targets], _NAME_WIDTH)),
        ("RMSE", errors[::2]),
        ("naive", errors[1::2]),
        ("R²", unit_scores(each.r2 for each in targets)),
        ("naive", unit_scores(each.naive_r2 for each in targets)),
    ]
    return [Table.of(columns)]


def threshold_table(summary: Summary) -> Table | None:
    found = summary.scores and summary.scores.classification
    if not (found and found.thresholds and len(found.classes) == 2):
        return None
    columns = [("threshold", [f"{each.threshold:g}" for each in found.thresholds])]
    for score in ("sensitivity", "specificity", "precision"):
        columns.append((score, percentages(getattr(each, score) for each in found.thresholds)))
    note = (
        f"With elmix predict --threshold, a row is called {listing([found.classes[1].name])} if its"
        " probability of that reaches the threshold. Sensitivity is the share of that class that is"
        " then found, and specificity the share of the other class that is cleared."
    )
    return Table.of(columns, note)


def scores_note(scores: Scores, is_own: bool) -> str:
    """Which rows the scores cover: all sites', unless this is a rank's own result."""
    why = "too few test rows to sum up without giving one away, or predictions that are not finite"
    if not scores.rows and is_own:
        return f"There are no further scores, because there are {why}."
    if not scores.rows:
        return f"There are no scores over all sites, because every site has {why}."
    where = "here" if is_own else "of all sites together"
    note = f"On the {counted(scores.rows, 'test row')} {where}."
    if scores.survival:
        note += f" They have {counted(scores.survival.events, 'event')}."
    if scores.shared_rows and not is_own:
        note = f"On {counted(scores.rows, 'prediction')}: every site has the same test rows."
    if scores.sites_left_out:
        note += f" That leaves out {counted(scores.sites_left_out, 'site')} with {why}."
    return note


def clear_columns(summary: Summary) -> list[tuple[ColumnImportance, float]]:
    """The columns that matter beyond the noise, each with its share of what they all do."""
    columns = summary.importance.columns if summary.importance else []
    clear = [each for each in columns if each.rise > 2 * each.error]
    total = sum(each.rise for each in clear)
    return [(each, each.rise / total) for each in clear]


def importance_line(summary: Summary, most: int = 5) -> str:
    if summary.importance is None:
        return ""
    if not (clear := clear_columns(summary)[:most]):
        return "No column can be shown to matter on these test rows."
    shares = percentages(share for _, share in clear)
    named = (f"{listing([c.name])} {share}" for (c, _), share in zip(clear, shares, strict=True))
    return f"The columns that matter most: {', '.join(named)}."


def _class_table(found: Classification, most: int) -> Table:
    classes, total = [each for each in found.classes if each.rows], len(found.classes)
    note = f"These are the {total} commonest of {total + found.other_classes:,} classes."
    note = note if found.other_classes else ""
    if len(classes) > most:
        classes.sort(key=lambda each: (each.rows < _FEWEST_FOR_RECALL, each.recall))
        among = f"the {total} commonest" if found.other_classes else f"{len(classes)}"
        note = f"These are the {most} with the lowest recall among {among} classes."
        classes = classes[:most]
    recalls = percentages(share for c in classes for share in (c.recall, c.naive_recall))
    columns = [
        ("class", labels([each.name for each in classes], _NAME_WIDTH)),
        ("recall", recalls[::2]),
        ("naive", recalls[1::2]),
        ("precision", percentages(each.precision for each in classes)),
        ("test cases", counts(each.rows for each in classes)),
    ]
    return Table.of(columns, note)
