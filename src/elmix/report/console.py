"""What a run shows in the terminal: progress on standard error, results on standard output."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from elmix.core.text import counted, figure, printable
from elmix.report.findings import NO_SITE, masking, remarks, verdict_note, whose
from elmix.report.guarantee import guarantee_sentences
from elmix.report.left_out import left_out_view
from elmix.report.tables import importance_line, score_tables, scores_note, site_table
from elmix.runs.folder import RANKS
from elmix.runs.records import RoundRecord, Summary
from elmix.runs.scores import STOP_REASONS, mean_of, worst_first

_SECONDS_BETWEEN_FRAMES = 0.2
_SECONDS_BETWEEN_LINES = 30.0
_MOST_ROWS = 100
_WORST_ROWS = 20
_MOST_CLASSES = 12
_MOST_WARNINGS = 6

# Takes the steps done, and a function that describes the present state when it is wanted.
Advance = Callable[[int, Callable[[], str]], None]


@contextmanager
def progress(unit: str, done: int, total: int) -> Iterator[Advance]:
    """A bar on a terminal. Elsewhere a plain line at each tenth, and now and then between."""
    # With soft_wrap, logs above the bar keep their lines whole.
    console = Console(stderr=True, soft_wrap=True, force_jupyter=False)
    if console.is_terminal and not console.is_dumb_terminal:
        with _bar(console, unit, done, total) as advance:
            yield advance
    else:
        yield _lines(unit, total)


def _lines(unit: str, total: int) -> Advance:
    last, shown = -float("inf"), 0
    tenth = max(1, total // 10)

    def advance(done: int, describe: Callable[[], str]) -> None:
        nonlocal last, shown
        milestone = done != shown and (done % tenth == 0 or done == total)
        if milestone or time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last, shown = time.monotonic(), done
            print(f"{unit} {done}/{total}  {describe()}", file=sys.stderr, flush=True)

    return advance


@contextmanager
def _bar(console: Console, unit: str, done: int, total: int) -> Iterator[Advance]:
    from rich import progress as parts

    bar = parts.Progress(
        parts.TextColumn(unit),
        parts.MofNCompleteColumn(),
        parts.BarColumn(bar_width=20),
        parts.TimeRemainingColumn(elapsed_when_finished=True),
        parts.TextColumn("{task.description}", markup=False),
        console=console,
        auto_refresh=False,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=total, completed=done)
    last = -float("inf")

    def advance(done: int, describe: Callable[[], str]) -> None:
        nonlocal last
        if done == total or time.monotonic() - last >= _SECONDS_BETWEEN_FRAMES:
            last = time.monotonic()
            bar.update(task, completed=done, description=describe(), refresh=True)
        else:
            bar.update(task, completed=done)

    with bar:
        console.show_cursor()  # a killed run could not bring it back
        yield advance


def describe_round(record: RoundRecord, heldout_loss: float | None) -> str:
    text = f"training loss {figure(mean_of(record.train_loss))}"
    return text if heldout_loss is None else f"{text}  held-out {figure(heldout_loss)}"


def print_table(
    rows: Sequence[Sequence[str]],
    footer: Sequence[str] = (),
    words: Sequence[int] = (0,),
    above: bool = True,
) -> None:
    """The first row is the header, and the columns in `words` are set to the left.

    No cell is read as markup, and none is cut to fit. `above` asks for a blank line there too.
    """
    console = Console(markup=False, emoji=False, highlight=False, force_jupyter=False)
    if not console.is_terminal:
        console.width = 1000
    table = Table(box=box.SIMPLE, show_edge=False, pad_edge=False, show_footer=bool(footer))
    for index, heading in enumerate(rows[0]):
        table.add_column(
            heading,
            footer[index] if index < len(footer) else "",
            justify="left" if index in words else "right",
            overflow="fold",
        )
    for row in rows[1:]:
        table.add_row(*row)
    with console.capture() as capture:
        console.print(table)
    print_line(
        "\n".join(line.rstrip() for line in [*[""] * above, *capture.get().splitlines(), ""])
    )


def print_line(text: str) -> None:
    """Print, even a letter that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def print_results(summary: Summary, run_dir: Path, advice: str | None = None) -> None:
    names = list(summary.sites)
    if not names:
        for line in (NO_SITE, *guarantee_sentences(summary), *masking(summary)):
            print_line(line)
        _print_folder(run_dir)
        return
    if len(names) > _MOST_ROWS:
        errors = {name: site.test for name, site in summary.sites.items()}
        names = [name for name, _ in worst_first(errors, summary.higher_is_better)[:_WORST_ROWS]]
    if summary.all_sites:
        print_line(whose(summary))
    sites = site_table(summary, names)
    print_table([sites.header, *sites.rows], sites.footer)
    notes = [sites.note] if sites.note else []
    if len(names) < len(summary.sites):
        notes.append(f"These are the {len(names)} worst of {len(summary.sites):,} sites.")
    if notes:
        print_line("\n".join([*notes, ""]))
    if summary.scores:
        print_line(scores_note(summary.scores, bool(summary.all_sites)))
    for table in score_tables(summary, _MOST_CLASSES):
        print_table([table.header, *table.rows], above=False)
        if table.note:
            print_line(table.note)
    if line := importance_line(summary):
        print_line(line)
    if left_out := left_out_view(summary, _MOST_ROWS):
        print_line(f"\n{left_out.lead}")
        for table in left_out.tables:
            print_table([table.header, *table.rows], table.footer)
            print_line(table.note)
        print_line("")
    reason = STOP_REASONS.get(summary.stop_reason, summary.stop_reason)
    ending = f"principal={summary.principal} stopped after round {summary.rounds}: {reason}."
    for line in guarantee_sentences(summary) or [ending]:
        print_line(line)
    is_masked = summary.privacy and summary.privacy.masked
    for remark in remarks(summary) + (masking(summary) if is_masked else []):
        print_line(remark)
    for warning in summary.warnings[:_MOST_WARNINGS]:
        print_line(f"Warning: {printable(warning)}")
    if rest := summary.warnings[_MOST_WARNINGS:]:
        print_line(f"The report has {counted(len(rest), 'more warning')}.")
    if summary.verdict:
        print_line(summary.verdict.sentence)
        if note := verdict_note(summary):
            print_line(note)
    if advice:
        print_line(advice)
    _print_folder(run_dir)


def _print_folder(run_dir: Path) -> None:
    if (run_dir / RANKS).is_dir():
        print_line(f"Each rank that used this folder has its sites' own result in {RANKS}/.")
    print_line(f"Run folder: {printable(str(run_dir))}")
