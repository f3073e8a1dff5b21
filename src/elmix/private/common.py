"""The common model: slopes on ramps, one hidden layer, and a level for each site.

Everything in it comes from the outline and from noised totals, so it is safe to share.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from elmix.private.outline import Outline

WIDTH = 32
HIDDEN = 1.5 / WIDTH**0.5  # gives a row's hidden units about the length of its features
LEVEL = 0.5  # the input that the intercept and a site's level multiply
REACH = 3.0  # deviations from the centre, beyond which a number counts no further
KNOTS = -2.0, -1.0, 0.0, 1.0  # where ramps start, each one deviation long


class Pass(NamedTuple):
    features: Tensor  # (rows, D), with a constant last
    hidden: Tensor  # (rows, WIDTH)
    scores: Tensor  # (rows, outputs): standardised numbers, or logits


class Common(nn.Module):
    numbers: Tensor
    flags: Tensor
    centre: Tensor  # of each number, and then of each numeric target
    scale: Tensor
    mean: Tensor  # of each feature
    first: Tensor  # (D, WIDTH)
    head: Tensor  # (WIDTH, outputs)
    slopes: Tensor  # (D, outputs)
    levels: Tensor  # (sites, outputs)

    def __init__(self, outline: Outline, seed: int = 0) -> None:
        super().__init__()
        self.outline = outline
        # Gives a typical row's features a length of about 1.
        self._shrink = max(0.5, 0.6 * outline.categories + 0.7 * len(outline.numbers)) ** -0.5
        flags = sorted(set(range(outline.inputs)) - set(outline.numbers))
        for name, indices in (("numbers", outline.numbers), ("flags", flags)):
            self.register_buffer(name, torch.tensor(indices, dtype=torch.long), persistent=False)
        low, high = torch.tensor([*outline.ranges, *outline.targets]).view(-1, 2).T
        size = len(flags) + len(outline.numbers) * (1 + len(KNOTS))
        buffers = {
            "centre": (low + high) / 2,
            "scale": ((high - low) / (2 * REACH)).where(high > low, 1),
            "mean": torch.zeros(size),
            "first": torch.randn(size + 1, WIDTH, generator=torch.Generator().manual_seed(seed)),
            "head": torch.zeros(WIDTH, outline.outputs),
            "slopes": torch.zeros(size + 1, outline.outputs),
            "levels": torch.zeros(outline.sites, outline.outputs),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)

    def forward(self, x: Tensor, site: int | None = None) -> Tensor:
        """(rows, inputs) to encoded targets or logits. A new site has no level."""
        scores = self.run(self.features(x), None if site is None else torch.tensor(site)).scores
        return scores if self.outline.classes else self.unscaled(scores)

    def unscaled(self, scores: Tensor) -> Tensor:
        start = len(self.numbers)
        return self.centre[start:] + self.scale[start:] * scores

    def uncentred(self, x: Tensor) -> Tensor:
        count = len(self.numbers)
        z = (x[:, self.numbers] - self.centre[:count]) / self.scale[:count]
        ramps = [(z - knot).clamp(0, 1) - float(knot < 0) for knot in KNOTS]
        return torch.cat([x[:, self.flags], z.clamp(-REACH, REACH) / 2, *ramps], 1)

    def features(self, x: Tensor) -> Tensor:
        return F.pad((self.uncentred(x) - self.mean) * self._shrink, (0, 1), value=LEVEL)

    def run(self, features: Tensor, site: Tensor | None) -> Pass:
        hidden = HIDDEN * (features @ self.first).relu()
        scores = features @ self.slopes + hidden @ self.head
        if site is not None:
            scores = scores + LEVEL * self.levels[site]
        return Pass(features, hidden, scores)
