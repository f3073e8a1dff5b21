"""`report.html`: one page with no scripts, which refers to nothing outside itself."""

from pathlib import Path
from statistics import fmean, median

from jinja2 import Environment, PackageLoader, StrictUndefined

from elmix.core.text import figure, labels, printable
from elmix.report.curves import learning_curves, legend, trust_curves
from elmix.report.drawing import style, svg
from elmix.report.findings import baselines, baselines_note, findings
from elmix.report.heatmap import heat_map
from elmix.report.outcome import Outcome, read_outcome
from elmix.report.places import ERROR_COLOURS, places
from elmix.runs.folder import write_atomically

_MOST_BARS = 150


@style()
def write_report(run_dir: Path) -> Path:
    outcome = read_outcome(run_dir)
    settings = run_dir / "config.yaml"
    titles = {
        "train_loss": "Training loss",
        "heldout_loss": "Held-out loss",
        "test": f"Test {outcome.metric}",
    }
    distrusted = set(outcome.distrusted)
    most_labels = 100 if len(outcome.names) <= 100 else 40
    summary = outcome.summary
    keys = baselines(summary) if summary else []
    sites = summary.sites.values() if summary else ()
    figures = [*outcome.errors.values(), *(getattr(site, key) for site in sites for key in keys)]
    page = _environment().get_template("page.html.jinja")
    text = page.render(
        run=run_dir.resolve().name,
        outcome=outcome,
        summary=summary,
        distrusted=distrusted,
        mean=fmean(outcome.errors.values()) if outcome.errors else None,
        baselines=keys,
        baselines_note=summary and baselines_note(summary),
        figure_width=1 + max(len(figure(value)) for value in [*figures, 0.0]),
        findings=findings(outcome),
        learning={t: axes for key, t in titles.items() if (axes := learning_curves(outcome, key))},
        legend=legend(outcome),
        bars=_bars(outcome),
        mixing=outcome.mixing and heat_map(outcome.mixing, outcome.names, most_labels, distrusted),
        trust=trust_curves(outcome),
        places=places(outcome),
        error_colours=ERROR_COLOURS,
        settings=settings.read_text("utf-8", "replace") if settings.is_file() else None,
    )
    path = run_dir / "report.html"
    write_atomically(path, text.encode(errors="backslashreplace"))
    return path


def _bars(outcome: Outcome) -> list[tuple[str, str, float, float, float | None]]:
    """Each site's name, label, error, bar length (over 100 if off the scale) and mark for alone."""
    ranked = outcome.ranked[:_MOST_BARS]
    errors = [error for _, error in ranked]
    alone = [outcome.summary.sites[name].alone if outcome.summary else None for name, _ in ranked]
    # One absurd site must not flatten the bars of all the others.
    limit = 20 * median(errors) if errors and median(errors) > 0 else float("inf")
    full = max((error for error in errors + alone if error and error <= limit), default=1.0)

    def length(error: float) -> float:
        return min(101.0, round(100 * error / full, 1))

    short = labels([name for name, _ in ranked], 24)
    return [
        (name, label, error, length(error), None if mark is None else length(mark))
        for (name, error), label, mark in zip(ranked, short, alone, strict=True)
    ]


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("elmix.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(figure=figure, printable=printable, svg=svg)
    return environment
