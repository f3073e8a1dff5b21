"""P as a chart, for the report and TensorBoard."""

import math
from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm

from elmix.core.text import labels
from elmix.report.drawing import ALARM, INK, LETTER_WIDTH, SOFT, new_axes

SHADES = ["#ffffff", "#d4e6f4", "#8fc2de", "#3f8fc5", "#14599f", "#08285c"]

_MOST_CELLS = 600  # across, which is about the pixels there are
_MOST_WRITTEN = 12  # sites, for which each weight is printed in place of a colour bar


def heat_map(
    mixing: list[list[float]], names: list[str], most_labels: int, distrusted: Collection[str] = ()
) -> Axes:
    """Shades follow the square root of the weight, so that a heavy diagonal hides nothing."""
    weights, count = np.nan_to_num(np.array(mixing, dtype=float)).clip(0, 1), len(names)
    shown = list(enumerate(labels(names, 22)))[:: math.ceil(count / most_labels)]
    size = max(min(40 * count, 300), 7 * len(shown), 0 if count <= _MOST_WRITTEN else 440)
    font = min(8.5, 0.92 * size / len(shown))
    longest = LETTER_WIDTH * font * max(len(label) for _, label in shown)
    turn = 0 if longest + 3 < size / len(shown) else 90
    margins = (
        24 + 1.15 * longest,
        24 + (1.15 * longest if turn else font),
        8 if count <= _MOST_WRITTEN else 56,
        8,
    )
    axes = new_axes(size, size, margins)
    # Without room above equal weights, they would look alarming.
    top = min(1.0, max(weights.max(), 2 / count))
    norm = PowerNorm(0.5, 0, top)
    shades = LinearSegmentedColormap.from_list("weights", SHADES)
    step, ends = math.ceil(count / _MOST_CELLS), (-0.5, count - 0.5, count - 0.5, -0.5)
    image = axes.imshow(weights[::step, ::step], shades, norm, interpolation="none", extent=ends)
    axes.set(xticks=[], yticks=[])  # plain texts cost a third as much as ticks
    axes.spines[:].set_visible(True)
    edge = -0.5 - 4 * count / size
    for index, label in shown:
        look = {"size": font, "color": ALARM if names[index] in distrusted else INK}
        axes.text(edge, index, label, look, ha="right", va="center")
        axes.text(index, edge, label, look, ha="center", va="bottom", rotation=turn)
    axes.figure.supxlabel("giving site", y=0.995, va="top", size=9, color=SOFT)
    axes.figure.supylabel("receiving site", x=0.005, size=9, color=SOFT)
    if count > _MOST_WRITTEN:
        bar = axes.inset_axes((1 + 10 / size, 0.6, 9 / size, 0.4))
        ticks = np.linspace(0, 1, 5) ** 2 * top
        axes.figure.colorbar(
            image, bar, ticks=ticks, format=f"%.{2 - math.floor(math.log10(top))}f"
        )
        return axes
    for (row, column), weight in np.ndenumerate(weights):
        ink = "white" if norm(weight) > 0.55 else INK
        axes.text(column, row, f"{weight:.2f}", color=ink, ha="center", va="center")
    return axes
