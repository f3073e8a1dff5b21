"""The sites placed by their side information."""

import re
from bisect import bisect_left
from dataclasses import dataclass

from elmix.core.text import labels
from elmix.report.axes import Axis
from elmix.report.charts import LETTER_WIDTH, Chart
from elmix.report.outcome import Outcome
from elmix.runs.scores import worst_first

ERROR_COLOURS = ["#fdf0c8", "#f9cf7c", "#ee9b4a", "#cc5f2e", "#86301f"]  # by fifths of the sites

_NO_SCORE = "#ffffff"
_LONGITUDE = re.compile(r"lon|lng|long|longitude|x|easting", re.IGNORECASE)
_LATITUDE = re.compile(r"lat|latitude|y|northing", re.IGNORECASE)
_MOST_COLUMNS = 8
_MOST_LABELS = 150
_FONT = 10.5

Box = tuple[float, float, float, float]  # left, top, right, bottom


@dataclass(frozen=True)
class Dot:
    name: str
    x: float
    y: float
    colour: str


@dataclass(frozen=True)
class Places:
    chart: Chart
    radius: float
    dots: list[Dot]
    labels: list[tuple[float, float, str]]  # left end, baseline, text


def places(outcome: Outcome) -> list[Places]:
    """A chart for each pair of side columns. An odd one out is set against the error."""
    sites = outcome.summary.sites if outcome.summary else {}
    side = {name: site.side for name, site in sites.items() if site.side}
    if not side:
        return []
    columns = {key: {name: side[name][key] for name in side} for key in next(iter(side.values()))}
    varied = [key for key, values in columns.items() if len(set(values.values())) > 1]
    keys = sorted(varied or columns, key=_map_order)[:_MOST_COLUMNS]
    axes = [(key, columns[key]) for key in keys]
    if len(axes) % 2:
        axes.append((f"test {outcome.metric}", outcome.errors or dict.fromkeys(side, 0.0)))
    pairs = zip(axes[::2], axes[1::2], strict=True)
    return [_scatter(outcome, *across, *up) for across, up in pairs]


def _map_order(column: str) -> int:
    """Coordinates first, with east across and north up."""
    return 0 if _LONGITUDE.fullmatch(column) else 1 if _LATITUDE.fullmatch(column) else 2


def _scatter(
    outcome: Outcome, x_label: str, xs: dict[str, float], y_label: str, ys: dict[str, float]
) -> Places:
    count = len(outcome.names)
    width, height = (520, 400) if count <= 40 else (1060, 620)
    radius = 7 if count <= 200 else 3.5
    x = Axis.around(list(xs.values()), 70, width - 14)
    y = Axis.around(list(ys.values()), height - 38, 8)
    ranked = sorted(outcome.errors.values())

    def colour(name: str) -> str:
        if name not in outcome.errors:
            return _NO_SCORE
        share = bisect_left(ranked, outcome.errors[name]) / max(1, len(ranked) - 1)
        return ERROR_COLOURS[min(int(share * len(ERROR_COLOURS)), len(ERROR_COLOURS) - 1)]

    # The sites that matter most get the first pick of the room for labels, and are drawn on top.
    worst = [name for name, _ in worst_first(outcome.errors)]
    order = dict.fromkeys(outcome.distrusted + worst + outcome.names)
    dots = [Dot(n, x(xs[n]), y(ys[n]), colour(n)) for n in order if n in xs and n in ys]
    x_label, y_label = (labels([label], 50)[0] for label in (x_label, y_label))
    chart = Chart(f"Sites by {x_label} and {y_label}", width, height, x, y, x_label, y_label)
    return Places(chart, radius, dots[::-1], _label(dots, radius, chart))


def _label(dots: list[Dot], radius: float, chart: Chart) -> list[tuple[float, float, str]]:
    """Put each name beside its dot, where it would cover no other dot or name."""
    taken: list[Box] = [(d.x - radius, d.y - radius, d.x + radius, d.y + radius) for d in dots]
    dots = dots[:_MOST_LABELS]
    placed = []
    for dot, text in zip(dots, labels([dot.name for dot in dots], 18), strict=True):
        width, gap = LETTER_WIDTH * _FONT * len(text), radius + 2
        for left, top in (
            (dot.x + gap, dot.y - _FONT / 2),
            (dot.x - gap - width, dot.y - _FONT / 2),
            (dot.x - width / 2, dot.y - gap - _FONT),
            (dot.x - width / 2, dot.y + gap),
        ):
            box = (left, top, left + width, top + _FONT)
            inside = chart.x.start <= left and box[2] <= chart.width and 0 <= top <= chart.y.start
            if inside and not any(_overlap(box, other) for other in taken):
                taken.append(box)
                placed.append((round(left, 1), round(top + 0.85 * _FONT, 1), text))
                break
    return placed


def _overlap(a: Box, b: Box) -> bool:
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
