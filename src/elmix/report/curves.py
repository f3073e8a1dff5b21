"""The history of a run as curves: one for each site, and their mean."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from elmix.core.text import labels
from elmix.report.drawing import (
    ALARM,
    BLUE,
    INK,
    LARGEST,
    new_axes,
    percent_ticks,
    plain_ticks,
    tooltip,
)
from elmix.report.numbers import percentages
from elmix.report.outcome import Outcome
from elmix.runs.scores import mean_of

_COLOURS = [BLUE, "#e08a1e", "#2e9c6a", "#9467bd", "#8c6d4b", "#d870ad", "#1fb0c0", "#9aa322"]
_CROWD = "#7fa6c9"
_MOST_CURVES = 100
_MOST_NAMED = 10
_MOST_MARKED = 12  # points on a curve


def legend(outcome: Outcome) -> list[tuple[str, str]]:
    """Colours, each with what it stands for."""
    if len(outcome.names) <= len(_COLOURS):
        return [
            (INK, "mean"),
            *zip(_colours(outcome).values(), labels(outcome.names, 24), strict=True),
        ]
    drawn = len(_drawn(outcome))
    everyone = "each site" if drawn == len(outcome.names) else f"a sample of {drawn} sites"
    return [(INK, "mean"), (_CROWD, everyone), *[(ALARM, "distrusted")] * bool(outcome.distrusted)]


def learning_curves(outcome: Outcome, key: str) -> Axes | None:
    """One entry of metrics.jsonl, which is one number or one for each site."""
    values = {line["round"]: line[key] for line in outcome.lines_with(key)}
    means = {at: mean_of(v.values()) if isinstance(v, dict) else v for at, v in values.items()}
    mean = _points({at: outcome.measure(v) for at, v in means.items()} if key == "test" else means)
    if not len(mean):
        return None
    axes = _site_curves(outcome, key, new_axes(186, 146, (50, 8, 8, 34)))
    marker = "o" if len(mean) <= _MOST_MARKED else ""
    axes.plot(*mean.T, color=INK, linewidth=1.7, marker=marker, markersize=3.5)
    if key == "test" and outcome.measure.write is percentages:
        percent_ticks(axes.yaxis)
        return axes
    if axes.dataLim.y1 > 10 * axes.dataLim.y0 > 1 / LARGEST:
        axes.set_yscale("log")
    plain_ticks(axes.yaxis)
    return axes


def trust_curves(outcome: Outcome) -> Axes | None:
    """The distrusted sites are named where their curves end."""
    if not outcome.lines_with("trust"):
        return None
    axes = _site_curves(outcome, "trust", new_axes(270, 180, (30, 8, 90, 34)))
    axes.set_ylim(-0.03, 1.03)
    named, height = outcome.distrusted[:_MOST_NAMED], -1.0
    for name, label in zip(named, labels(named, 16), strict=True):
        height = max(outcome.trust[name], height + 0.055)
        axes.text(
            1.02, height, label, color=ALARM, va="center", transform=axes.get_yaxis_transform()
        )
    return axes


def _values(outcome: Outcome, key: str) -> dict[int, Any]:
    """By round. The test scores are shown by their measure."""
    values, measure = (
        {line["round"]: line[key] for line in outcome.lines_with(key)},
        outcome.measure,
    )
    if key != "test":
        return values
    return {at: {name: measure(v) for name, v in sites.items()} for at, sites in values.items()}


def _site_curves(outcome: Outcome, key: str, axes: Axes) -> Axes:
    rounds = {at: v for at, v in _values(outcome, key).items() if isinstance(v, dict)}
    curves = {n: _points({at: v.get(n) for at, v in rounds.items()}) for n in _drawn(outcome)}
    curves = {name: points for name, points in curves.items() if len(points)}
    own, crowd = (
        _colours(outcome),
        to_rgba(_CROWD, max(0.25, min(0.7, 3 / len(outcome.names) ** 0.5))),
    )
    colours = {name: to_rgba(own.get(name, crowd)) for name in curves}
    urls = [tooltip(name) for name in curves]
    axes.add_collection(
        LineCollection(
            list(curves.values()), colors=list(colours.values()), linewidths=1, urls=urls
        )
    )
    if lone := [name for name, points in curves.items() if len(points) == 1]:
        dots = np.concatenate([curves[name] for name in lone])
        axes.scatter(
            dots[:, 0],
            dots[:, 1],
            s=22,
            c=[colours[n] for n in lone],
            urls=list(map(tooltip, lone)),
        )
    last = outcome.history[-1]["round"]
    axes.set(xlim=(0 if last > _MOST_MARKED else 0.7, last + max(0.3, 0.02 * last)), xlabel="round")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.grid(axis="y")
    return axes


def _points(curve: dict[int, float | None]) -> np.ndarray:
    """(n, 2) rounds and values. Rounds with no value are passed over."""
    known = [(round, value) for round, value in curve.items() if value is not None]
    return np.array(known, dtype=float).reshape(-1, 2).clip(-LARGEST, LARGEST)


def _colours(outcome: Outcome) -> dict[str, str]:
    """A colour of its own for each of a few sites. Among many, only the distrusted stand out."""
    few = outcome.names if len(outcome.names) <= len(_COLOURS) else []
    return dict(zip(few, _COLOURS, strict=False)) | dict.fromkeys(outcome.distrusted, ALARM)


def _drawn(outcome: Outcome) -> list[str]:
    """The sites that get a curve, those to be drawn on top last."""
    notable = outcome.distrusted[:_MOST_CURVES] + [n for n, _ in outcome.ranked[:1]]
    sample = outcome.names[:: math.ceil(len(outcome.names) / _MOST_CURVES)]
    return list(dict.fromkeys(notable + sample))[::-1]
