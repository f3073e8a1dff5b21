"""What all charts share: their look, and saving them as SVG or PNG."""

import html
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast
from urllib.parse import quote, unquote

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator

from elmix.core.text import printable
from elmix.report.numbers import ticks

INK, SOFT, BLUE, ALARM = "#16202c", "#566270", "#2b7bba", "#cf3a32"
LARGEST = 1e100  # values are cut to this, since matplotlib's sums of them could overflow
LETTER_WIDTH = 0.62  # of the font size, roughly

_STYLE = {
    "text.parse_math": False,  # a name with two $ in it is no formula
    "svg.fonttype": "none",  # the browser sets the text, with the glyphs of all its fonts
    "svg.hashsalt": "elmix",  # the same run gives the same page
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#aab3bd",
    "grid.color": "#e3e8ed",
    "axes.axisbelow": True,
    **dict.fromkeys(["axes.labelcolor", "xtick.color", "ytick.color"], SOFT),
}


@contextmanager
def style() -> Iterator[None]:
    """Draw and save inside this. The user's own matplotlib settings are set aside meanwhile."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_axes(width: float, height: float, margins: Sequence[float] = (46, 8, 12, 34)) -> Axes:
    """In points: margins left, top, right, bottom. Automatic margins would double the time."""
    left, top, right, bottom = margins
    across, up = left + width + right, top + height + bottom
    figure = Figure((across / 72, up / 72), dpi=72)
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


class _Ticks(Formatter):
    def __init__(self, factor: int = 1, suffix: str = "") -> None:
        self._factor, self._suffix = factor, suffix

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        """Ticks beyond the ends are never drawn, and have no say in the format."""
        low, high = sorted(cast(Axis, self.axis).get_view_interval())
        slack = 1e-9 * (high - low)
        seen = [value for value in values if low - slack <= value <= high + slack]
        texts = dict(zip(seen, ticks([self._factor * value for value in seen]), strict=True))
        return [texts.get(value, "") + self._suffix for value in values]


def percent_ticks(axis: Axis) -> None:
    plain_ticks(axis)
    axis.set_major_formatter(_Ticks(100, "%"))


def plain_ticks(axis: Axis, most: int = 6) -> None:
    """A few round numbers in one format. Call it once the scale and the data are set."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log":
        subs = (1, 2, 5) if high < 1000 * low else (1,)
        axis.set_major_locator(LogLocator(subs=subs, numticks=7))
    else:
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(_Ticks())


def tooltip(text: str) -> str:
    """As the URL of a shape, this makes `svg` show the text when the shape is pointed at."""
    return f"tooltip:{quote(printable(text))}"


def svg(axes: Axes) -> str:
    """An element to put inside a page. All text in it is escaped."""
    file = io.StringIO()
    unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    cast(Figure, axes.figure).savefig(file, format="svg", metadata=unsigned)
    text = file.getvalue()
    return re.sub(
        r'<a xlink:href="tooltip:([^"]*)"[^>]*>',
        lambda link: f"<a><title>{html.escape(unquote(link[1]))}</title>",
        text[text.index("<svg") :],
    )


def png(axes: Axes, dpi: int) -> bytes:
    file = io.BytesIO()
    cast(Figure, axes.figure).savefig(file, format="png", dpi=dpi)
    return file.getvalue()
