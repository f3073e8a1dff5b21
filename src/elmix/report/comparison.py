"""What `elmix compare` prints and saves: a table, two CSV files and a plot."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, stdev

from matplotlib.figure import Figure

from elmix.core.text import counted, labels, printable, write_csv
from elmix.report.console import print_line, print_table
from elmix.report.drawing import BLUE, INK, plain_ticks, png, style
from elmix.report.numbers import column
from elmix.runs.folder import write_atomically
from elmix.runs.scores import worst_first

TABLE = "compare.csv"
SITES = "compare_sites.csv"
PLOT = "compare.png"


@dataclass
class Result:
    """One method over all seeds."""

    method: str
    errors: dict[int, dict[str, float]] = field(default_factory=dict)  # by seed, then by site
    problems: dict[int, str] = field(default_factory=dict)  # by seed, for those with no score
    left_out: set[str] = field(default_factory=set)  # sites whose model was ever unusable
    higher_is_better: bool = False

    @property
    def means(self) -> list[float]:
        """Over sites, for each seed. Empty if any seed failed: the rest would flatter a method."""
        return [] if self.problems else [fmean(sites.values()) for sites in self.errors.values()]

    @property
    def mean(self) -> float | None:
        return fmean(self.means) if self.means else None

    @property
    def spread(self) -> float | None:
        return stdev(self.means) if len(self.means) > 1 else None

    @property
    def worst(self) -> tuple[str, float] | tuple[None, None]:
        """The site with the worst score, averaged over seeds."""
        if not self.means:
            return None, None
        by_site: dict[str, list[float]] = {}
        for sites in self.errors.values():
            for name, error in sites.items():
                by_site.setdefault(name, []).append(error)
        means = {name: fmean(errors) for name, errors in by_site.items()}
        return worst_first(means, self.higher_is_better)[0]

    @property
    def note(self) -> str:
        if not self.problems:
            count = len(self.left_out)
            return f"left out {counted(count, 'unusable site')}" if count else ""
        problem = printable(next(iter(self.problems.values())))
        seeds = len(self.problems) + len(self.errors)
        return f"{problem} ({len(self.problems)} of {seeds} seeds)" if self.errors else problem


def ranked(results: list[Result]) -> list[Result]:
    def place(result: Result) -> tuple[bool, float]:
        return result.mean is None, (result.mean or 0) * (-1 if result.higher_is_better else 1)

    return sorted(results, key=place)


def print_comparison(results: list[Result], metric: str) -> None:
    rows = [["method", "mean", "spread", "worst site", "at", "note"]]
    results = ranked(results)
    columns = zip(
        *((result.mean, result.spread, result.worst[1]) for result in results), strict=True
    )
    for result, *scores in zip(results, *map(column, columns), strict=True):
        rows.append([result.method, *scores, labels([result.worst[0] or ""], 24)[0], result.note])
    if not any(result.note for result in results):
        rows = [row[:-1] for row in rows]
    print_table(rows, words=(0, 4, 5))
    print_line(f"Test {metric}: the mean over sites, and its standard deviation over seeds.")


def save_tables(results: list[Result], folder: Path) -> None:
    table: list[list[object]] = [["method", "mean", "spread", "worst", "worst_site", "note"]]
    sites: list[list[object]] = [["method", "seed", "site", "test"]]
    for result in ranked(results):
        site, worst = result.worst
        table.append([result.method, result.mean, result.spread, worst, site, result.note])
        for seed, errors in result.errors.items():
            sites += [[result.method, seed, name, error] for name, error in errors.items()]
    for name, rows in ((TABLE, table), (SITES, sites)):
        text = io.StringIO()
        write_csv(text, rows)
        write_atomically(folder / name, text.getvalue().encode(errors="backslashreplace"))


@style()
def save_plot(results: list[Result], metric: str, folder: Path) -> None:
    results = ranked(results)
    plot = Figure(figsize=(7.5, 1.3 + 0.36 * len(results)), layout="constrained")
    axes = plot.subplots()
    shown: list[float] = []
    for row, result in enumerate(results):
        mean, worst = result.mean, result.worst[1]
        if mean is None or worst is None:
            place = axes.get_yaxis_transform()
            note = labels([result.note], 90)[0]
            look = {"va": "center", "size": 9, "backgroundcolor": "white"}
            axes.text(0.01, row, note, look, transform=place)
            continue
        axes.plot([mean, worst], [row, row], color="#d5dce3", linewidth=2)
        seeds = axes.plot(result.means, [row] * len(result.means), "|", color=INK, markersize=13)
        means = axes.plot(mean, row, "o", color=BLUE, markersize=8)
        worsts = axes.plot(worst, row, "D", color="#cc5f2e", markersize=5.5)
        if not shown:
            axes.axvline(mean, color=BLUE, linewidth=0.8, linestyle=":")
            names = ["mean over sites", "each seed's mean", "worst site"]
            plot.legend(
                means + seeds + worsts, names, loc="outside upper center", ncols=3, frameon=False
            )
        shown += [*result.means, worst]
    if shown and max(shown) > 10 * min(shown) > 0:
        axes.set_xscale("log")
    plain_ticks(axes.xaxis)
    axes.set_yticks(range(len(results)), [result.method for result in results])
    axes.set_ylim(len(results) - 0.4, -0.6)
    better = "higher" if any(result.higher_is_better for result in results) else "lower"
    axes.set_xlabel(f"test {metric} ({better} is better)")
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    axes.spines["left"].set_visible(False)
    write_atomically(folder / PLOT, png(axes, dpi=140))
