"""The geometry of the report's charts. The template turns it into SVG, and escapes all text."""

import base64
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby

from elmix.core.text import labels
from elmix.report.axes import Axis
from elmix.report.heatmap import HeatMap, png
from elmix.report.outcome import Outcome
from elmix.runs.scores import mean_of, worst_first

SITE_COLOURS = [
    *("#2b7bba", "#e08a1e", "#2e9c6a", "#9467bd", "#8c6d4b"),
    *("#d870ad", "#1fb0c0", "#9aa322"),
]
MEAN, CROWD, ALARM = "#16202c", "#7fa6c9", "#cf3a32"
LETTER_WIDTH = 0.62  # of the font size, roughly

_MOST_CURVES = 100
_MOST_NAMED = 10
_MOST_CELLS_WRITTEN = 12  # sites, for which each weight of P is printed

Curve = Mapping[int, float | None]  # by round


@dataclass(frozen=True)
class Line:
    name: str
    path: str
    colour: str
    width: float
    opacity: float = 1.0


@dataclass(frozen=True)
class Chart:
    title: str
    width: int
    height: int
    x: Axis
    y: Axis
    x_label: str
    y_label: str = ""
    lines: list[Line] = field(default_factory=list)
    ends: list[tuple[float, str]] = field(default_factory=list)  # labels at the right edge


def site_colours(outcome: Outcome) -> dict[str, str]:
    """A colour of its own for each of a few sites. Among many, only the distrusted stand out."""
    few = len(outcome.names) <= len(SITE_COLOURS)
    colours = dict(zip(outcome.names, SITE_COLOURS, strict=False)) if few else {}
    return colours | dict.fromkeys(outcome.distrusted, ALARM)


def legend(outcome: Outcome) -> list[tuple[str, str]]:
    """Colours, each with what it stands for."""
    entries = [(MEAN, "mean")]
    if len(outcome.names) <= len(SITE_COLOURS):
        colours = site_colours(outcome)
        return entries + list(zip(colours.values(), labels(outcome.names, 24), strict=True))
    drawn = len(_drawn(outcome))
    everyone = "each site" if drawn == len(outcome.names) else f"a sample of {drawn} sites"
    return [*entries, (CROWD, everyone), *([(ALARM, "distrusted")] if outcome.distrusted else [])]


def _drawn(outcome: Outcome) -> list[str]:
    """The sites that get a curve, those to be drawn on top last."""
    names = outcome.names
    notable = outcome.distrusted[:_MOST_CURVES] + [n for n, _ in worst_first(outcome.errors)[:1]]
    sample = names[:: math.ceil(len(names) / _MOST_CURVES)]
    return list(dict.fromkeys(notable + sample))[::-1]


def curves(outcome: Outcome, key: str, title: str) -> Chart | None:
    """The history of one entry of metrics.jsonl, which is one number or one for each site."""
    mean = {
        line["round"]: mean_of(value.values()) if isinstance(value := line[key], dict) else value
        for line in outcome.lines_with(key)
    }
    sites = _site_curves(outcome, key)
    values = [v for curve in (mean, *sites.values()) for v in curve.values() if v is not None]
    if not values:
        return None
    width, height = 340, 250
    x = Axis(0, max(mean), 52, width - 14, whole=True)
    y = Axis.around(values, height - 38, 8, may_be_logarithmic=True)
    lines = [*_site_lines(outcome, sites, x, y), Line("mean", _path(mean, x, y), MEAN, 2.2)]
    return Chart(title, width, height, x, y, "round", lines=lines)


def trust_curves(outcome: Outcome) -> Chart | None:
    """The distrusted sites are named where their curves end."""
    if not (sites := _site_curves(outcome, "trust")):
        return None
    width, height = 520, 300
    x = Axis(0, outcome.history[-1]["round"], 40, width - 120, whole=True)
    y = Axis(-0.03, 1.03, height - 38, 8)
    named = outcome.distrusted[:_MOST_NAMED]
    ends: list[tuple[float, str]] = []
    for name, label in zip(named, labels(named, 16), strict=True):
        room = ends[-1][0] - 12 if ends else height
        ends.append((min(y(outcome.trust[name]), room), label))
    lines = _site_lines(outcome, sites, x, y)
    return Chart("Trust", width, height, x, y, "round", lines=lines, ends=ends)


def _site_curves(outcome: Outcome, key: str) -> dict[str, Curve]:
    lines = [line for line in outcome.lines_with(key) if isinstance(line[key], dict)]
    return {
        name: {line["round"]: line[key].get(name) for line in lines}
        for name in (_drawn(outcome) if lines else [])
    }


def _site_lines(outcome: Outcome, sites: dict[str, Curve], x: Axis, y: Axis) -> list[Line]:
    colours = site_colours(outcome)
    crowd_opacity = round(max(0.25, min(0.7, 3 / math.sqrt(len(outcome.names)))), 2)
    return [
        Line(name, _path(curve, x, y), colours[name], 1.3, 0.85)
        if name in colours
        else Line(name, _path(curve, x, y), CROWD, 1, crowd_opacity)
        for name, curve in sites.items()
    ]


def _path(curve: Curve, x: Axis, y: Axis) -> str:
    """Broken where a value is missing. Each piece starts with a dot, so a lone value shows."""
    places = (None if value is None else f"{x(at)} {y(value)}" for at, value in curve.items())
    pieces: Iterable[list[str]] = (
        list(filter(None, piece)) for known, piece in groupby(places, bool) if known
    )
    return "".join(f"M{piece[0]}L{' '.join(piece)}" for piece in pieces)


@dataclass(frozen=True)
class Grid:
    """P as a picture of one pixel a weight, with labels and figures laid over it."""

    picture: str  # PNG, in base64
    size: float
    margin: float
    font: float
    upright: bool  # the columns' labels fit unturned
    labels: list[tuple[float, str, str]]  # place, label, full name
    weights: list[tuple[float, float, str, bool]]  # x, y, text, whether the cell is dark
    legend: list[tuple[float, str]]


def grid(names: list[str], mixing: list[list[float]]) -> Grid:
    heat = HeatMap.of(mixing)
    count = len(names)
    cell = min(52.0, max(min(620 / count, max(34, 400 / count)), min(9.2, 920 / count)))
    font = max(8.5, min(12.0, cell * 0.92))
    places = [round((index + 0.5) * cell, 2) for index in range(count)]
    shown = list(zip(places, labels(names, 22), names, strict=True))[:: math.ceil(font / cell)]
    weights = [
        (places[column], places[row], f"{weight:.2f}", bool(heat.shades[row, column] > 140))
        for row, row_weights in enumerate(mixing if count <= _MOST_CELLS_WRITTEN else [])
        for column, weight in enumerate(row_weights)
    ]
    longest = LETTER_WIDTH * font * max(len(label) for _, label, _ in shown)
    picture = base64.b64encode(png(heat.cells())).decode()
    margin, upright = round(32 + longest), longest + 3 < cell
    return Grid(picture, cell * count, margin, font, upright, shown, weights, heat.legend())
