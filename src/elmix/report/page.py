"""`report.html`: one page with no scripts, which refers to nothing outside itself."""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median

from elmix.core.text import labels, listing, printable
from elmix.report.curves import learning_curves, legend, trust_curves
from elmix.report.drawing import style, svg
from elmix.report.findings import NO_SITE, findings, masking, metric_note, verdict_note
from elmix.report.guarantee import guarantee_sentences
from elmix.report.heatmap import heat_map
from elmix.report.left_out import left_out_view
from elmix.report.numbers import column, percentages
from elmix.report.outcome import Outcome, read_outcome
from elmix.report.places import ERROR_COLOURS, places
from elmix.report.predictions import confusion, fit_charts
from elmix.report.sent import sent_section
from elmix.report.tables import (
    Table,
    baselines,
    clear_columns,
    score_tables,
    scores_note,
    site_table,
    threshold_table,
)
from elmix.report.templates import template
from elmix.runs.folder import RANKS, SENT, write_atomically
from elmix.runs.records import Summary

_MOST_BARS, _WORST_BARS = 100, 30
_MOST_CLASSES = 30
_MOST_COLUMNS = 15
_MOST_WARNINGS = 6  # the others are folded away


@dataclass(frozen=True)
class Bar:
    name: str
    label: str
    figures: list[str]
    length: float  # in percent, and over 100 if off the scale
    mark: float | None = None


@style()
def write_report(run_dir: Path) -> Path:
    outcome = read_outcome(run_dir)
    if outcome.summary and not outcome.names:
        return _write_coordinators(run_dir, outcome.summary)
    is_inner = outcome.is_own and run_dir.resolve().parent.name == RANKS
    top = run_dir.resolve().parents[1] if is_inner else run_dir
    settings = top / "config.yaml"
    sent = (top if is_inner and run_dir.resolve().name == "0" else run_dir) / SENT
    titles = {
        "train_loss": "Training loss",
        "heldout_loss": "Held-out loss",
        "test": f"Test {outcome.metric}",
    }
    distrusted = set(outcome.distrusted)
    most_labels = 100 if len(outcome.names) <= 100 else 40
    summary = outcome.summary
    warnings, body = (summary.warnings, summary.body_mixing) if summary else ([], None)
    mixing, body = (None, None) if outcome.has_common_model else (outcome.mixing, body)
    page = template("page.html.jinja", rest=lambda items: items[1:], svg=svg)
    text = page.render(
        run=listing(outcome.names) if outcome.is_own else run_dir.resolve().name,
        outcome=outcome,
        summary=summary,
        distrusted=distrusted,
        has_closing_steps=summary and any(s.finetune_steps for s in summary.sites.values()),
        verdict_note=summary and verdict_note(summary),
        metric_note=summary and metric_note(summary),
        scores=summary and score_tables(summary, _MOST_CLASSES),
        scores_note=summary and summary.scores and scores_note(summary.scores, outcome.is_own),
        thresholds=summary and threshold_table(summary),
        fit=fit_charts(summary),
        confusion=confusion(summary),
        importance=summary and _importance(summary),
        sites=summary and _all_sites(summary),
        left_out=summary and left_out_view(summary),
        findings=findings(outcome),
        guarantee=guarantee_sentences(summary),
        warnings=warnings[:_MOST_WARNINGS],
        more_warnings=warnings[_MOST_WARNINGS:],
        learning={t: axes for key, t in titles.items() if (axes := learning_curves(outcome, key))},
        legend=legend(outcome),
        **_site_bars(outcome),
        weights=_weight_bars(outcome),
        mixing=mixing and heat_map(mixing, outcome.names, most_labels, distrusted),
        body=body and heat_map(body, outcome.names, most_labels, distrusted),
        trust=trust_curves(outcome),
        places=places(outcome),
        sent=sent_section(sent, top),
        error_colours=ERROR_COLOURS,
        settings=settings.read_text("utf-8", "replace") if settings.is_file() else None,
    )
    return _write(run_dir, text)


def _write_coordinators(run_dir: Path, summary: Summary) -> Path:
    """Of a private run, in which it hears of no site's result."""
    sentences = [NO_SITE, *guarantee_sentences(summary), *masking(summary)]
    sent = sent_section(run_dir / SENT, run_dir)
    return _write(
        run_dir, template("coordinator.html.jinja").render(sentences=sentences, sent=sent)
    )


def _write(run_dir: Path, text: str) -> Path:
    path = run_dir / "report.html"
    write_atomically(path, text.encode(errors="backslashreplace"))
    return path


def _site_bars(outcome: Outcome) -> dict[str, object]:
    """The bars, worst first, with the headings and the totals of the figures beside them."""
    ranked, summary, measure = outcome.ranked, outcome.summary, outcome.measure
    scores = dict(ranked if len(ranked) <= _MOST_BARS else ranked[:_WORST_BARS])
    keys, marks = baselines(summary) if summary else [], {}
    if summary:
        table = site_table(summary, list(scores))
        figures, totals = [row[1 : 2 + len(keys)] for row in table.rows], table.footer
        marks = measure.by_site(summary, keys[0]) if keys else {}
    else:
        *texts, mean = column(
            [*scores.values(), fmean(outcome.errors.values()) if scores else None]
        )
        figures, totals = [[text] for text in texts], ["mean", mean]
    # One absurd site must not flatten the bars of all the others.
    limit = 20 * median(scores.values()) if scores and median(scores.values()) > 0 else float("inf")
    drawn = [*scores.values(), *map(marks.get, scores)]
    full = max((value for value in drawn if value and 0 < value <= limit), default=1.0)

    def length(value: float) -> float:
        return max(0.0, min(101.0, round(100 * value / full, 1)))

    bars = [
        Bar(name, label, own, length(scores[name]), (mark := marks.get(name)) and length(mark))
        for name, label, own in zip(scores, labels(list(scores), 24), figures, strict=True)
    ]
    return {"bars": bars, "baselines": keys, "totals": totals}


def _weight_bars(outcome: Outcome) -> list[Bar]:
    """Beside each site's share of the rows. Those that the principal cut most come first."""
    if not (outcome.summary and (weights := outcome.gradient_weights)):
        return []
    rows = {name: site.train_rows for name, site in outcome.summary.sites.items()}
    total = sum(rows.values())
    names = sorted(weights, key=lambda name: weights[name] / max(rows[name], 1))
    names = names if len(names) <= _MOST_BARS else names[:_WORST_BARS]
    pairs = [(weights[name], rows[name] / total) for name in names]
    full = max(map(max, pairs))
    return [
        Bar(name, label, percentages(pair), *(round(100 * share / full, 1) for share in pair))
        for name, label, pair in zip(names, labels(names, 24), pairs, strict=True)
    ]


def _importance(summary: Summary) -> list[Bar]:
    clear = clear_columns(summary)[:_MOST_COLUMNS]
    names, shares = [each.name for each, _ in clear], [share for _, share in clear]
    return [
        Bar(name, label, [text], round(100 * share / shares[0], 1))
        for name, label, share, text in zip(
            names, labels(names, 40), shares, percentages(shares), strict=True
        )
    ]


def _all_sites(summary: Summary) -> Table:
    """With each site's whole name, and its side information."""
    table, sides = (
        site_table(summary, list(summary.sites)),
        [s.side or {} for s in summary.sites.values()],
    )
    columns = {printable(key): _side([side.get(key) for side in sides]) for key in sides[0]}
    rows = [
        [printable(name), *row[1:], *side]
        for name, row, *side in zip(summary.sites, table.rows, *columns.values(), strict=True)
    ]
    return Table([*table.header, *columns], rows, table.footer, table.note)


def _side(values: list[float | None]) -> list[str]:
    is_whole = all(value is not None and value % 1 == 0 and abs(value) < 1e6 for value in values)
    return [f"{value:.0f}" for value in values] if is_whole else column(values)
