"""Predictions against the truth: charts of their bins, and the confusion matrix."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from elmix.core.text import labels
from elmix.report.drawing import ALARM, BLUE, LARGEST, SOFT, new_axes, percent_ticks, plain_ticks
from elmix.runs.records import Bin, Classification, Summary, SurvivalScores

_MOST_CHARTS = 6
_MOST_CLASSES = 20  # in the matrix
_RISK_GROUPS = {
    1: {"all": BLUE},
    2: {"lower risk": BLUE, "higher risk": ALARM},
    3: {"low risk": BLUE, "middle risk": SOFT, "high risk": ALARM},
}


@dataclass(frozen=True)
class Confusion:
    names: list[str]
    cells: list[list[tuple[int, float]]]  # a count, and its share of the row
    is_cut: bool  # the last class stands for all the rarer ones


def fit_charts(summary: Summary | None) -> list[tuple[str, Axes]]:
    """Each with its title."""
    if summary is None or summary.scores is None:
        return []
    if found := summary.scores.classification:
        return [("Calibration", _calibration(found))] if found.calibration else []
    if timed := summary.scores.survival:
        title = "Predicted against Kaplan–Meier survival"
        return [(title, _survival(timed, summary.target))] if timed.groups else []
    targets = [each for each in summary.scores.targets if each.bins][:_MOST_CHARTS]
    names = labels([each.name for each in targets], 28)
    is_named = bool(summary.target) or len(targets) > 1
    return [
        ("Predicted against actual", _against_actual(each.bins, f" {name}" * is_named))
        for each, name in zip(targets, names, strict=True)
    ]


def confusion(summary: Summary | None) -> Confusion | None:
    if not (summary and summary.scores and (found := summary.scores.classification)):
        return None
    if not found.classes:
        return None
    counts = np.array(found.confusion)
    sizes = (counts.sum(0) + counts.sum(1))[: len(found.classes)]
    commonest = np.argsort([-each.rows for each in found.classes], kind="stable")
    shown = np.sort([n for n in commonest if sizes[n] or len(sizes) == 2][:_MOST_CLASSES])
    places = np.full(len(counts), len(shown))
    places[shown.astype(int)] = np.arange(len(shown))
    members = np.eye(len(shown) + 1, dtype=int)[places]
    counts = members.T @ counts @ members
    names = labels([found.classes[n].name for n in shown], 16)
    is_cut = bool(counts[-1].any() or counts[:, -1].any())
    rows = (counts if is_cut else counts[:-1, :-1]).tolist()
    cells = [[(count, count / max(sum(row), 1)) for count in row] for row in rows]
    return Confusion(names + ["(others)"] * is_cut, cells, is_cut)


def _against_actual(bins: list[Bin], name: str) -> Axes:
    points = np.array([(each.predicted, each.actual, each.deviation or 0) for each in bins])
    predicted, actual, deviation = points.clip(-LARGEST, LARGEST).T
    axes = new_axes(250, 220, (58, 8, 18, 34))
    axes.vlines(predicted, actual - deviation, actual + deviation, color="#a9c9e3", linewidth=2)
    axes.plot(predicted, actual, "o", color=BLUE, markersize=4.5)
    ends = min(predicted.min(), axes.dataLim.y0), max(predicted.max(), axes.dataLim.y1)
    axes.plot(ends, ends, color=SOFT, linewidth=0.8, linestyle="--", zorder=1)
    axes.set(xlabel=f"predicted{name}", ylabel=f"actual{name}")
    axes.grid()
    plain_ticks(axes.xaxis, 5)
    plain_ticks(axes.yaxis, 5)
    return axes


def _survival(found: SurvivalScores, target: list[str]) -> Axes:
    axes, styles = new_axes(300, 220, (58, 28, 18, 34)), _RISK_GROUPS[len(found.groups)]
    for group, (name, colour) in zip(found.groups, styles.items(), strict=True):
        times, label = [0, *found.times[: len(group.observed)]], f"{name} ({group.rows:,})"
        axes.plot(times, [1, *group.predicted], color=colour, linewidth=1.6, label=label)
        axes.plot(times[1:], group.observed, "o", color=colour, markersize=3.5)
    axes.set(xlabel=labels(target, 40)[0], ylabel="share with no event yet", xlim=(0, None))
    axes.legend(
        **{"loc": "lower center", "bbox_to_anchor": (0.45, 1), "ncols": 3, "frameon": False},
        **{"handlelength": 1.2, "columnspacing": 1},
    )
    axes.grid()
    plain_ticks(axes.xaxis, 5)
    percent_ticks(axes.yaxis)
    return axes


def _calibration(found: Classification) -> Axes:
    axes = new_axes(250, 220, (58, 8, 18, 34))
    axes.plot([0, 1], [0, 1], color=SOFT, linewidth=0.8, linestyle="--")
    points = np.array([(each.predicted, each.actual) for each in found.calibration])
    axes.plot(*points.T, "o-", color=BLUE, markersize=4.5, linewidth=1)
    if len(found.classes) == 2:
        name = labels([found.classes[1].name], 20)[0]
        axes.set(xlabel=f'predicted probability of "{name}"', ylabel=f'share that is "{name}"')
    else:
        axes.set(xlabel="probability given to the predicted class", ylabel="share that is right")
    axes.grid()
    percent_ticks(axes.xaxis)
    percent_ticks(axes.yaxis)
    return axes
