"""The sites placed by their side information."""

import re

import numpy as np
from matplotlib.axes import Axes

from elmix.core.text import labels
from elmix.report.drawing import ALARM, LARGEST, LETTER_WIDTH, new_axes, plain_ticks, tooltip
from elmix.report.outcome import Outcome

ERROR_COLOURS = ["#fdf0c8", "#f9cf7c", "#ee9b4a", "#cc5f2e", "#86301f"]  # by fifths of the sites

_LONGITUDE = re.compile(r"lon|lng|long|longitude|x|easting", re.IGNORECASE)
_LATITUDE = re.compile(r"lat|latitude|y|northing", re.IGNORECASE)
_MOST_COLUMNS = 8
_MOST_LABELS = 40
_FONT = 8


def places(outcome: Outcome) -> list[Axes]:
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
) -> Axes:
    worst = outcome.ranked
    badness = np.array([error for _, error in worst]) * (-1 if outcome.higher_is_better else 1)
    fifths = 5 * np.sort(badness).searchsorted(badness) // max(1, len(worst) - 1)
    colours = {name: ERROR_COLOURS[min(n, 4)] for (name, _), n in zip(worst, fifths, strict=True)}
    # The sites that matter most get the first pick of the room for labels, and are drawn on top.
    order = dict.fromkeys([*outcome.distrusted, *colours, *outcome.names])
    names = [name for name in order if name in xs and name in ys]
    points = np.array([(xs[name], ys[name]) for name in names]).clip(-LARGEST, LARGEST)
    low = set(outcome.distrusted)
    texts = outcome.measure.write(outcome.errors.get(name) for name in names)
    axes = new_axes(*((300, 240) if len(names) <= 40 else (720, 420)), (60, 8, 14, 34))
    axes.scatter(
        points[::-1, 0],
        points[::-1, 1],
        s=100 if len(names) <= 200 else 28,
        c=[colours.get(name, "white") for name in names[::-1]],
        edgecolors=[ALARM if name in low else "#5c4a3d" for name in names[::-1]],
        linewidths=[2 if name in low else 0.5 for name in names[::-1]],
        urls=[tooltip(f"{name}: {text}") for name, text in zip(names, texts, strict=True)][::-1],
    )
    axes.set(xlabel=labels([x_label], 50)[0], ylabel=labels([y_label], 50)[0])
    axes.grid(axis="y")
    plain_ticks(axes.xaxis)
    plain_ticks(axes.yaxis)
    _label(axes, points, labels(names[:_MOST_LABELS], 18))
    return axes


def _label(axes: Axes, points: np.ndarray, texts: list[str]) -> None:
    """Put each name to the right or left of its dot, where it covers no other dot or name."""
    dots = axes.transData.transform(points)
    taken = [(x - 5, x + 5, y) for x, y in dots]  # left, right and height, in points
    for (x, y), text in zip(dots, texts, strict=False):
        width = LETTER_WIDTH * _FONT * len(text)
        for left in (x + 7, x - 7 - width):
            inside = axes.bbox.x0 <= left <= axes.bbox.x1 + 12 - width
            if inside and not any(
                a < left + width and left < b and abs(y - at) < 9 for a, b, at in taken
            ):
                taken.append((left, left + width, y))
                across, up = axes.transData.inverted().transform((x + 7 if left > x else x - 7, y))
                axes.text(
                    across, up, text, size=_FONT, ha="left" if left > x else "right", va="center"
                )
                break
