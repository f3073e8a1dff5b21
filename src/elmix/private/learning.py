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
# Each sum's name and its share of μ².
PLAN = (
    ("noised counts", 0.02),
    *[("noised scales", 0.1 / SCALINGS)] * SCALINGS,
    ("noised means", 0.03),
    *[("noised gradient", 0.85 / DESCENTS)] * DESCENTS,
)
STEPS = len(PLAN)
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
        {
            "noised counts": self._count,
            "noised scales": self._rescale,
            "noised means": self._centre,
            "noised gradient": self._descend,
        }[PLAN[self.done][0]]()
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
        noise = self._sums.deviation(1, self._mu * math.sqrt(PLAN[0][1]))
        return max(self._counts.sum().item(), 2 * noise * math.sqrt(len(self._counts)), 1)

    def _total(self, of: Callable[[slice], Products], bound: float) -> tuple[list[Tensor], float]:
        """This step's sum, and the deviation of its noise."""
        what, share = PLAN[self.done]
        mu = self._mu * math.sqrt(share)
        return self._sums.total(what, of, self._units, bound, mu), self._sums.deviation(bound, mu)

    def _mean(self, of: Callable[[slice], Tensor], bound: float) -> tuple[Tensor, float]:
        """The same for the mean over all units of some numbers of each row."""

        def products(rows: slice) -> Products:
            values = of(rows)
            return [(values.new_ones(len(values), 1), values)]

        (total,), noise = self._total(products, bound)
        return total[0] / self._all_units, noise / self._all_units

    def _count(self) -> None:
        def products(rows: slice) -> Products:
            sites = self._at_site(rows)
            return [(sites, sites.new_ones(len(sites), 1))]

        (counts,), _ = self._total(products, 1)
        self._counts[:] = counts[:, 0]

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
        means, noise = self._mean(moments, bound)
        shift, distance = means.view(2, count) / weight
        # What the shift explains of the distance will be gone, but noise must not shrink a scale.
        spread = ((distance + 0.8).clamp(min=0).square() - 0.5 * shift.square()).clamp(min=0)
        spread = (spread + (1.5 * noise / weight) ** 2).sqrt() / 0.8
        trust = 1 / (1 + (3 * noise / weight) ** 2)  # with few rows, the range is the better guess
        common.centre += common.scale * (trust * shift).clamp(-REACH, REACH)
        common.scale *= spread.clamp(0.1, 2) ** trust

    def _centre(self) -> None:
        common, outline = self._common, self._outline
        bound = math.sqrt(1 + outline.categories + len(outline.numbers))
        mean, noise = self._mean(lambda rows: common.uncentred(self._x[rows]), bound)
        common.mean[:] = mean * (mean.square() / (mean.square() + 4 * noise**2))

    def _descend(self) -> None:
        """A step on all rows, so that no sampling needs to be accounted for."""
        common, units = self._common, self._all_units
        totals, noise = self._total(self._gradients, _CLIP)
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
    """The inputs, targets, site and unit of each row."""
    none = torch.empty(0, dtype=torch.long)
    parts = [(none.view(0, outline.inputs).double(), none.view(0, outline.outputs).double(), none)]
    for rows in sites:
        y = F.one_hot(rows.y, outline.classes) if outline.classes else rows.y
        parts.append((rows.x.double(), y.double(), torch.full([len(y)], rows.site)))
    x, y, site = (torch.cat(part) for part in zip(*parts, strict=True))
    groups = [rows.groups for rows in sites if rows.groups is not None]
    units = torch.cat(groups) if groups else torch.arange(len(x))
    assert len(units) == len(x), "all sites have groups, or none has"
    return x, y, site, units
