"""A site's additive correction to the common model: a ridge model whose priors learn their widths.

It reads each input, ramps between the site's own quantiles, and the common model's prediction and
hidden units. The widths follow the evidence (MacKay, 1992), so a column that does not help fades.
"""

import torch
from torch import Tensor, nn

from elmix.core.heartbeat import heartbeat
from elmix.private.outline import Outline

_RAMPS, _ALL_RAMPS = (3, 10), 200  # for each number, and for all
_REACH = 10.0  # deviations from the site's mean, beyond which nothing counts further
_UPDATES = 6
_KIND_DOUBT, _GROUP_DOUBT = 1.0, 6.0  # parameters' worth of belief in the widths as they are
NUMBER, FLAG, RAMP, TAUGHT, HIDDEN = range(5)  # the kinds of feature


class Ridge(nn.Module):
    knots: Tensor  # (ramps + 1, numbers)
    centre: Tensor  # of each feature
    scale: Tensor  # zero for one that is constant at the site
    slopes: Tensor
    level: Tensor

    def __init__(self, outline: Outline, hidden: int) -> None:
        super().__init__()
        self._outline, inputs, count = outline, outline.inputs, len(outline.numbers)
        ramps = max(_RAMPS[0], min(_RAMPS[1], _ALL_RAMPS // max(1, count)))
        # Each feature's kind, and its group, which has one width.
        features = [(NUMBER if i in outline.numbers else FLAG, i) for i in range(inputs)]
        features += [(RAMP, inputs + i) for i in range(count)] * ramps
        features += [(TAUGHT, inputs + count)] * outline.outputs
        features += [(HIDDEN, inputs + count + 1)] * hidden
        self._kind, self._group = torch.tensor(features).T
        # The priors' variances at the start, where the residuals have a variance of 1.
        each, flags = 0.2 / max(1, count), 0.2 / (1 + outline.categories)
        self._prior = torch.tensor([each, flags, 8 * each / ramps, 0.1, 0.2]).double()[self._kind]
        self.register_buffer("knots", torch.zeros(ramps + 1, count))
        self.register_buffer("centre", torch.zeros(len(features)))
        self.register_buffer("scale", torch.zeros(len(features)))
        self.register_buffer("slopes", torch.zeros(len(features), outline.outputs))
        self.register_buffer("level", torch.zeros(outline.outputs))

    def forward(self, x: Tensor, taught: Tensor, hidden: Tensor) -> Tensor:
        return self._standardised(self._features(x, taught, hidden)) @ self.slopes + self.level

    def fit(self, x: Tensor, taught: Tensor, hidden: Tensor, y: Tensor, fold: Tensor) -> Tensor:
        """Becomes the mean of members that each leave out one fold of the residuals `y`.

        Returns each member's predictions for all rows, as (folds, rows, outputs).
        """
        places = torch.linspace(0, len(x) - 1, len(self.knots)).round().long().clamp(max=len(x) - 1)
        self.knots[:] = x[:, self._outline.numbers].sort(0).values[places]
        features, kind = self._features(x, taught, hidden), self._kind
        deviation, unit = features.std(0), y.double().var(0).mean().sqrt().clamp(min=1e-12)
        scale = torch.ones_like(deviation).where(kind != NUMBER, 1 / deviation)
        scale[kind == TAUGHT] = 1 / unit.item()
        scale[kind == HIDDEN] = 1 / deviation[kind == HIDDEN].norm()
        used = scale.isfinite() & (features.amax(0) > features.amin(0))
        self.centre[:], self.scale[:] = features.mean(0), scale.where(used, 0)
        z, members = self._standardised(features)[:, used].double(), []
        for each in range(folds := int(fold.max()) + 1):
            inputs, targets = z[fold != each], y[fold != each].double()
            centre, mean = inputs.mean(0), targets.mean(0)
            priors = self._prior[used], kind[used], self._group[used]
            slopes = unit * _by_evidence(inputs - centre, (targets - mean) / unit, *priors)
            level = mean - centre @ slopes
            self.slopes[used] += slopes.float() / folds
            self.level += level.float() / folds
            members.append((z @ slopes + level).float())
        return torch.stack(members)

    def _features(self, x: Tensor, taught: Tensor, hidden: Tensor) -> Tensor:
        start, length = self.knots[:-1], self.knots.diff(dim=0)
        ramps = (x[:, None, self._outline.numbers] - start) / length.where(length > 0, torch.inf)
        return torch.cat([x, ramps.clamp(0, 1).flatten(1), taught, hidden], 1)

    def _standardised(self, features: Tensor) -> Tensor:
        z = (features - self.centre) * self.scale
        return z.where(self._kind.to(z.device) != NUMBER, z.clamp(-_REACH, _REACH))


def _by_evidence(x: Tensor, y: Tensor, prior: Tensor, kind: Tensor, group: Tensor) -> Tensor:
    """The slopes for centred rows, after a few damped updates of the priors and of the noise."""
    gram, moments, noise = x.T @ x, x.T @ y, 0.7
    slopes = moments
    for _ in range(_UPDATES if x.shape[1] else 0):
        width = (prior / noise).sqrt()[:, None]
        inverse = torch.linalg.cholesky(width * gram * width.T + torch.eye(len(gram)))
        inverse = torch.cholesky_inverse(inverse)
        slopes = width * (inverse @ (width * moments))
        # At the evidence's peak, the slopes of a group are as large as the rows have freed them.
        found, freed = slopes.square().mean(1) / prior, 1 - inverse.diagonal()
        by_kind = _ratio(found, freed, kind, _KIND_DOUBT)
        prior = prior * by_kind * _ratio(found, freed * by_kind, group, _GROUP_DOUBT)
        squares = (y - x @ slopes).square().sum().item() / y.shape[1]
        noise = max(1e-6, squares / max(1, len(x) - 1 - freed.sum().item()))
        heartbeat.beat()
    return slopes


def _ratio(found: Tensor, expected: Tensor, group: Tensor, doubt: float) -> Tensor:
    return ((group.bincount(found) + doubt) / (group.bincount(expected) + doubt))[group]
