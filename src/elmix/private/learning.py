"""The private phase: a fixed sequence of noised sums, from which every rank learns one model.

The number, order, shape and price of the sums follow from the outline and μ alone. Between sums,
the state is a function of earlier totals, so it is the same on all ranks and safe to save.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from elmix.private.common import HIDDEN, LEVEL, REACH, Common
from elmix.private.noised import NoisedSums, Products
from elmix.private.outline import Outline, SiteRows

SCALINGS, DESCENTS = 5, 100
STEPS = 1 + SCALINGS + 1 + DESCENTS
# Shares of μ², which add up to 1.
_COUNTS, _SCALES, _MEANS, _GRADIENTS = 0.02, 0.1, 0.03, 0.85
_CLIP = 1.0
_MOMENTUM = 0.9
_RATE, _FASTEST = 0.03, 1.5
_LEARNT = "first", "head", "slopes", "levels"


class CommonLearning:
    def __init__(
        self, outline: Outline, sites: Sequence[SiteRows], sums: NoisedSums, mu: float, seed: int
    ) -> None:
        """`sites` are this rank's, if any. All `STEPS` together spend `mu`. `seed` is public."""
        self._outline, self._sums, self._mu = outline, sums, mu
        self._x, self._y, self._site, self._units = _joined(outline, sites)
        self._common = common = Common(outline, seed).double()
        self._counts = torch.zeros(outline.sites, dtype=torch.float64)  # of units, with noise
        self._speed = {name: torch.zeros_like(getattr(common, name)) for name in _LEARNT}
        self._average = {name: getattr(common, name).clone() for name in _LEARNT}
        self._features: Tensor | None = None
        self.done = 0  # steps

    def step(self) -> None:
        """Collective: one sum. If it breaks off, nothing has changed, but its price is spent."""
        assert self.done < STEPS
        if self.done == 0:
            self._count()
        elif self.done <= SCALINGS:
            self._rescale()
        elif self.done == SCALINGS + 1:
            self._centre()
        else:
            self._descend()
        self.done += 1

    def model(self) -> Common:
        """As it stands after any step."""
        common = copy.deepcopy(self._common)
        common.load_state_dict(self._average, strict=False)
        return common.float()

    def state(self) -> dict[str, Tensor]:
        parts = {"done": torch.tensor(self.done), **self._tensors()}
        return {name: value.clone() for name, value in parts.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for name, value in self._tensors().items():
            value.copy_(state[name])
        self.done, self._features = int(state["done"]), None

    def _tensors(self) -> dict[str, Tensor]:
        parts = {"common": self._common.state_dict(), "speed": self._speed, "mean": self._average}
        named = {f"{part}.{k}": v for part, values in parts.items() for k, v in values.items()}
        return named | {"counts": self._counts}

    @property
    def _all_units(self) -> float:
        noise = self._sums.deviation(1, self._mu * math.sqrt(_COUNTS))
        return max(self._counts.sum().item(), 2 * noise * math.sqrt(len(self._counts)), 1)

    def _mean(
        self, what: str, of: Callable[[slice], Tensor], bound: float, share: float
    ) -> tuple[Tensor, float]:
        """The mean over all units of some numbers of each row, and the deviation of its noise."""

        def products(rows: slice) -> Products:
            values = of(rows)
            return [(values.new_ones(len(values), 1), values)]

        mu = self._mu * math.sqrt(share)
        total = self._sums.total(what, products, self._units, bound, mu)[0][0]
        return total / self._all_units, self._sums.deviation(bound, mu) / self._all_units

    def _count(self) -> None:
        def products(rows: slice) -> Products:
            sites = self._at_site(rows)
            return [(sites, sites.new_ones(len(sites), 1))]

        mu = self._mu * math.sqrt(_COUNTS)
        self._counts[:] = self._sums.total("noised counts", products, self._units, 1, mu)[0][:, 0]

    def _rescale(self) -> None:
        """Closes in on each number, which may fill little of its range (Biswas et al., 2020)."""
        common = self._common
        count = len(common.centre)
        weight = torch.ones(count, dtype=torch.float64)
        weight[len(common.numbers) :] = max(1, count / 4) ** 0.5  # targets matter most

        def moments(rows: slice) -> Tensor:
            values = self._x[rows, common.numbers]
            if not self._outline.classes:
                values = torch.cat([values, self._y[rows]], 1)
            z = ((values - common.centre) / common.scale).clamp(-REACH, REACH)
            return torch.cat([z * weight, (z.abs() - 0.8) * weight], 1)

        bound = 2 * max(1, weight.norm().item())
        means, noise = self._mean("noised scales", moments, bound, _SCALES / SCALINGS)
        shift, distance = means.view(2, count) / weight
        # What the shift explains of the distance will be gone, but noise must not shrink a scale.
        spread = ((distance + 0.8).clamp(min=0).square() - 0.5 * shift.square()).clamp(min=0)
        spread = (spread + (2 * noise / weight) ** 2).sqrt() / 0.8
        trust = 1 / (1 + (noise / weight) ** 2)
        common.centre += common.scale * (trust * shift).clamp(-REACH, REACH)
        common.scale *= spread.clamp(0.1, 2) ** trust

    def _centre(self) -> None:
        common, outline = self._common, self._outline
        bound = math.sqrt(1 + outline.categories + len(outline.numbers))
        mean, noise = self._mean(
            "noised means", lambda rows: common.uncentred(self._x[rows]), bound, _MEANS
        )
        common.mean[:] = mean * (mean.square() / (mean.square() + 4 * noise**2))
        common.shrink.fill_(max(0.5, 0.6 * outline.categories + 0.7 * len(outline.numbers)) ** -0.5)

    def _descend(self) -> None:
        """A step on all rows, so that no sampling needs to be accounted for."""
        common, units = self._common, self._all_units
        mu = self._mu * math.sqrt(_GRADIENTS / DESCENTS)
        totals = self._sums.total("noised gradient", self._gradients, self._units, _CLIP, mu)
        noise = self._sums.deviation(_CLIP, mu)
        rate = min(_FASTEST, _RATE * units / (noise * math.sqrt(DESCENTS)))
        rate *= 2 if self._outline.classes else 1
        averaged = max(1, self.done + 1 - (STEPS - DESCENTS // 2))
        for name, total in zip(_LEARNT, totals, strict=True):
            value = getattr(common, name)
            if name == "levels":
                move = 0.5 * (total + 2 * value) / (self._counts.clamp(0)[:, None] + 3 * noise + 10)
            else:
                move = rate * total / units
            value -= self._speed[name].mul_(_MOMENTUM).add_(move)
            self._average[name].lerp_(value, 1 / averaged)

    def _gradients(self, rows: slice) -> Products:
        common, y = self._common, self._y[rows]
        if self._features is None:
            self._features = common.features(self._x)
        features, hidden, scores = common.run(self._features[rows], self._site[rows])
        if self._outline.classes:
            error = scores.softmax(1) - y
        else:
            start = len(common.numbers)
            error = scores - (y - common.centre[start:]) / common.scale[start:]
        back = (error @ common.head.T) * (hidden > 0) * HIDDEN
        sites = LEVEL * self._at_site(rows)
        return [(features, back), (hidden, error), (features, error), (sites, error)]

    def _at_site(self, rows: slice) -> Tensor:
        return F.one_hot(self._site[rows], self._outline.sites).double()


def _joined(outline: Outline, sites: Sequence[SiteRows]) -> tuple[Tensor, ...]:
    """The inputs, targets, site and unit of each row. No two sites share a unit."""
    none = torch.empty(0, dtype=torch.long)
    parts = [(none.view(0, outline.inputs).double(), none.view(0, outline.outputs), none, none)]
    start = 0
    for rows in sites:
        count = len(rows.x)
        units = torch.arange(count) if rows.groups is None else rows.groups.unique(False, True)[1]
        y = F.one_hot(rows.y, outline.classes) if outline.classes else rows.y
        parts.append((rows.x.double(), y.double(), torch.full([count], rows.site), start + units))
        start += count
    return tuple(torch.cat(part) for part in zip(*parts, strict=True))
