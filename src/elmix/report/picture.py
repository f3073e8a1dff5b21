"""P as a PNG for TensorBoard. It is drawn while training waits, and matplotlib would be slow."""

import io
import math
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from elmix.core.text import labels

SHADES = ["#ffffff", "#d4e6f4", "#8fc2de", "#3f8fc5", "#14599f", "#08285c"]

_MOST_LABELS = 32
_LINE = 14  # pixels
_WHITE, _DARKEST = 0, 255  # in the palette


def heaviest(weights: np.ndarray) -> float:
    """The darkest shade's weight. Without room above equal weights, they would look alarming."""
    return min(1.0, max(weights.max(), 2 / len(weights)))


def picture_of(mixing: list[list[float]], names: list[str]) -> tuple[bytes, int, int]:
    """The PNG, its width and its height. As in the report, shades follow the square root."""
    count = len(names)
    size = min(max(40 * count, 240), _MOST_LABELS * _LINE)
    picks = np.arange(size) * count // size
    sites, places = np.unique(picks, return_inverse=True)
    weights = np.nan_to_num(np.array([mixing[site] for site in sites], float)).clip(0, 1)
    top = heaviest(weights)
    shades = (np.sqrt(weights[:, sites] / top) * _DARKEST).astype(np.uint8)

    shown = list(enumerate(labels(names, 22)))[:: math.ceil(count / _MOST_LABELS)]
    margin = 8 + max(int(_font().getlength(label)) for _, label in shown)
    left, above = (Image.new("L", (margin, size), _WHITE) for _ in range(2))
    for index, label in shown:
        _write(left, (margin - 4, (index + 0.5) * size / count), label, "rm")
        _write(above, (4, (index + 0.5) * size / count), label, "lm")
    image = Image.new("L", (margin + size, margin + size + _LINE + 6), _WHITE)
    image.paste(Image.fromarray(shades[places][:, places]), (margin, margin))
    image.paste(left, (0, margin))
    image.paste(above.transpose(Image.Transpose.ROTATE_90), (margin, 0))
    _write(image, (4, margin + size + 4), f"a row takes from a column; darkest {top:.2g}", "la")
    image.putpalette(_palette())
    file = io.BytesIO()
    image.save(file, "png", compress_level=1)
    return file.getvalue(), *image.size


def _write(image: Image.Image, place: tuple[float, float], text: str, anchor: str) -> None:
    ImageDraw.Draw(image).text(place, text, _DARKEST, _font(), anchor)


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """matplotlib's, which has far more letters than Pillow's own. Some distributions move it."""
    spec = find_spec("matplotlib")
    path = Path((spec and spec.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    if not path.is_file():
        return ImageFont.load_default(11)
    return ImageFont.truetype(path, 11, layout_engine=ImageFont.Layout.BASIC)


def _palette() -> bytes:
    colours = np.array([ImageColor.getrgb(shade) for shade in SHADES])
    at, stops = np.linspace(0, 1, 256), np.linspace(0, 1, len(SHADES))
    return (
        np.stack([np.interp(at, stops, part) for part in colours.T], 1).astype(np.uint8).tobytes()
    )
