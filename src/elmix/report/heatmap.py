"""P as a picture. Drawn with Pillow, which takes milliseconds where matplotlib takes a second."""

import io
import math
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from elmix.core.text import labels

COLOURS = ["#ffffff", "#d4e6f4", "#8fc2de", "#3f8fc5", "#14599f", "#08285c"]  # for 0 to the top

_SHADES = 255  # the palette's last entry is the ink
_LINE = 13  # pixels for a label


@dataclass(frozen=True)
class HeatMap:
    """Shades follow the square root of the weight, so that a heavy diagonal hides nothing."""

    shades: np.ndarray  # (k, k) uint8
    top: float

    @classmethod
    def of(cls, mixing: ArrayLike) -> "HeatMap":
        weights = np.nan_to_num(np.asarray(mixing, dtype=np.float64)).clip(0, 1)
        # Room above equal weights, or plain averaging would look like a solid block of alarm.
        top = min(1.0, max(float(weights.max()), 2 / len(weights)))
        return cls((np.sqrt(weights / top) * (_SHADES - 1)).round().astype(np.uint8), top)

    def legend(self) -> list[tuple[float, str]]:
        """Positions from 0 to 1 along the colour bar, each with its weight."""
        return [(place, f"{self.top * place**2:.2g}") for place in (0, 0.25, 0.5, 0.75, 1)]

    def cells(self) -> Image.Image:
        """One pixel for each weight."""
        return _painted(self.shades)

    def labelled(self, names: list[str]) -> Image.Image:
        font = _font()
        cell = max(1, min(40, 800 // len(names)))
        size = cell * len(names)
        shown = list(enumerate(labels(names, 20)))[:: math.ceil(_LINE / cell)]
        margin = int(max(font.getlength(label) for _, label in shown)) + 10

        # Drawn once, the names serve the rows and, turned, the columns.
        strip = _painted(np.zeros((size + _LINE, margin), dtype=np.uint8))
        pen = ImageDraw.Draw(strip)
        for index, label in shown:
            middle = (index + 0.5) * cell + _LINE // 2
            pen.text((margin - 5, middle), label, _SHADES, font, anchor="rm")

        title = "Each row's model is mixed from the columns"
        width = max(margin + size + 80, int(font.getlength(title)) + 10)
        head = 2 * _LINE
        picture = _painted(np.zeros((head + size + margin, width), dtype=np.uint8))
        picture.paste(strip, (0, head - _LINE // 2))
        picture.paste(
            strip.transpose(Image.Transpose.ROTATE_90), (margin - _LINE // 2, head + size)
        )
        picture.paste(self.cells().resize((size, size), Image.Resampling.NEAREST), (margin, head))
        bar = np.linspace(_SHADES - 1, 0, size).astype(np.uint8)[:, None].repeat(12, axis=1)
        picture.paste(_painted(bar), (margin + size + 12, head))
        pen = ImageDraw.Draw(picture)
        pen.text((5, 4), title, _SHADES, font)
        for place, label in self.legend():
            spot = (margin + size + 28, head + size * (1 - place))
            pen.text(spot, label, _SHADES, font, anchor="lm")
        return picture


def png(picture: Image.Image) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "PNG")
    return buffer.getvalue()


def _painted(shades: np.ndarray) -> Image.Image:
    picture = Image.fromarray(shades)
    picture.putpalette(_palette())
    return picture


@cache
def _palette() -> bytes:
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in COLOURS])
    places = np.linspace(0, len(stops) - 1, _SHADES)
    ramp = np.stack([np.interp(places, range(len(stops)), part) for part in stops.T], axis=1)
    return ramp.round().astype(np.uint8).tobytes() + bytes(3)


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """matplotlib's own font, found without importing it. Pillow's has few letters beyond ASCII."""
    spec = find_spec("matplotlib")
    if spec is not None and spec.origin is not None:
        path = Path(spec.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
        if path.is_file():
            return ImageFont.truetype(path, 11, layout_engine=ImageFont.Layout.BASIC)
    return ImageFont.load_default(11)
