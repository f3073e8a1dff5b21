"""A run's results as a piece of HTML, which a notebook shows."""

from elmix.core.text import counted
from elmix.report.findings import remarks, verdict_note, whose
from elmix.report.guarantee import guarantee_sentences
from elmix.report.left_out import left_out_view
from elmix.report.tables import importance_line, score_tables, scores_note, site_table
from elmix.report.templates import template
from elmix.runs.records import Summary
from elmix.runs.scores import worst_first

_MOST_SITES = 30
_MOST_CLASSES = 12


def results_html(summary: Summary) -> str:
    names, lead = list(summary.sites), [whose(summary)] if summary.all_sites else []
    if summary.verdict:
        lead.append(summary.verdict.sentence)
    if len(names) > _MOST_SITES:
        errors = {name: site.test for name, site in summary.sites.items()}
        names = [name for name, _ in worst_first(errors, summary.higher_is_better)[:_MOST_SITES]]
        lead.append(f"These are the {len(names)} worst of {counted(len(errors), 'site')}.")
    return template("notebook.html.jinja").render(
        lead=lead,
        verdict_note=verdict_note(summary),
        sites=site_table(summary, names),
        scores_note=scores_note(summary.scores, bool(summary.all_sites)) if summary.scores else "",
        scores=score_tables(summary, _MOST_CLASSES),
        remarks=filter(
            None, [importance_line(summary), *remarks(summary), *guarantee_sentences(summary)]
        ),
        left_out=left_out_view(summary, _MOST_SITES),
        warnings=summary.warnings,
    )
