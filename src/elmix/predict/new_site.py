"""A model for a site that never trained.

Without side information it is the mean of the trained sites' models. With it, each parameter is
interpolated between the trained sites by ordinary kriging. How far each side column reaches, and
how much of a site's model is noise, are chosen so that each trained site's own parameters are best
predicted from the other sites'.
"""

import logging
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from elmix.core.text import listing, quoted
from elmix.errors import InputError
from elmix.predict.stored import StoredModel, whole_state
from elmix.runs.model_files import read_file
from elmix.runs.records import Summary
from elmix.runs.scores import DISTRUSTED_BELOW
from elmix.tasks.site_model import SiteModel

log = logging.getLogger(__name__)

_RATES = (0.0, 1 / 16, 1 / 4, 1.0, 4.0)  # at which likeness decays, per standard deviation
_NOISES = (0.003, 0.03, 0.3, 3.0)
_MEAN_VARIANCE = 100.0  # a vague prior for what all sites share
_SKETCH_SIZE = 4096  # numbers of each tensor that stand for it
_MOST_TUNED_COLUMNS = 16


class NewSites:
    """Draws on the trained sites whose model is at hand, less any that was distrusted."""

    def __init__(self, summary: Summary, models: Mapping[str, StoredModel]) -> None:
        sites = {name: site for name, site in summary.sites.items() if name in models}
        trusted = [n for n, s in sites.items() if s.trust is None or s.trust >= DISTRUSTED_BELOW]
        names = trusted or list(sites)
        self.columns = list(sites[names[0]].side or {})
        self._models = [models[name] for name in names]
        values = [list((sites[name].side or {}).values()) for name in names]
        self._side = torch.tensor(values, dtype=torch.float64)
        # A base that all sites share needs no blending, and is read once.
        base, *others = {model.base for model in self._models}
        self._base = None if others else base
        self._interpolation: Interpolation | None = None

    def point(self, side: Mapping[str, Any]) -> tuple[float, ...]:
        """The place of a site whose side information is plain numbers."""
        try:
            point = torch.tensor([float(side[key]) for key in self.columns], dtype=torch.float64)
        except (KeyError, TypeError, ValueError):
            point = torch.tensor([torch.nan])
        if not point.isfinite().all():
            columns = listing(self.columns, 30)
            raise InputError(f"side information: give a number for each of {columns}")
        return tuple(point.tolist())

    def state(self, point: tuple[float, ...], model: nn.Module) -> dict[str, Any]:
        """The `state_dict` of a site at `point`, or anywhere if that is empty."""
        if isinstance(model, SiteModel):
            model.fall_back_on(None, 0)
        parameters = {name for name, _ in model.named_parameters(remove_duplicate=False)}
        blend = _blend(self._weights(point, parameters), map(self._read, self._models), parameters)
        state = (read_file(self._base) if self._base else {}) | blend
        return {key: state[key] for key in model.state_dict() if key in state}  # no site's fallback

    def _read(self, model: StoredModel) -> dict[str, Any]:
        return model.tensors if self._base else whole_state(model)

    def _weights(self, point: tuple[float, ...], parameters: set[str]) -> Tensor:
        if not point:
            return torch.full((len(self._models),), 1 / len(self._models), dtype=torch.float64)
        self._warn_if_far(point)
        if self._interpolation is None:
            sketches = [_sketch(self._read(model), parameters) for model in self._models]
            self._interpolation = Interpolation(self._side, torch.stack(sketches))
        return self._interpolation.weights(torch.tensor(point, dtype=torch.float64))

    def _warn_if_far(self, point: tuple[float, ...]) -> None:
        lows, highs = self._side.amin(0).tolist(), self._side.amax(0).tolist()
        for column, value, low, high in zip(self.columns, point, lows, highs, strict=True):
            if low < high and not 2 * low - high <= value <= 2 * high - low:
                log.warning(
                    "the new site's %s is %g, far outside the trained sites' %g to %g: check its"
                    " units, and expect little of its model",
                    *(quoted(column), value, low, high),
                )


class Interpolation:
    def __init__(self, side: Tensor, sketches: Tensor) -> None:
        """side: (k, d) in any units. sketches: (k, n), a sample of each site's parameters."""
        spread = side.std(0, correction=0)
        varies = spread > 1e-12 * side.abs().amax(0)
        self._centre, self._scale = side.mean(0), spread.where(varies, torch.inf)
        self._side = (side - self._centre) / self._scale
        centred = (sketches.double() - sketches.double().mean(0)).nan_to_num(0, 0, 0)
        self._gram = centred @ centred.T
        self._rates, self._noise = self._tune()

    def weights(self, point: Tensor) -> Tensor:
        """(k,), summing to 1. Some may be negative, which carries a trend a little further."""
        place = ((point - self._centre) / self._scale).clamp(-1e6, 1e6)
        likeness = self._likeness(place[None], self._rates)[0]
        weights = torch.linalg.solve(self._covariance(self._rates, self._noise), likeness)
        return weights / weights.sum()

    def _likeness(self, places: Tensor, rates: Tensor) -> Tensor:
        distances = torch.cdist(places * rates, self._side * rates) / len(rates) ** 0.5
        return (-distances).exp() + _MEAN_VARIANCE

    def _covariance(self, rates: Tensor, noise: float) -> Tensor:
        return self._likeness(self._side, rates) + noise * torch.eye(len(self._side))

    def _left_out_error(self, choice: tuple[Tensor, float]) -> float:
        inverse = torch.linalg.inv(self._covariance(*choice))
        misses = inverse / inverse.diagonal()[:, None]  # row i: θ(i) less its prediction
        misses = misses - misses.sum(1, keepdim=True) / len(misses)
        return ((misses @ self._gram) * misses).sum().item()

    def _tune(self) -> tuple[Tensor, float]:
        columns = self._side.shape[1]
        alike = [self._side.new_full((columns,), rate) for rate in _RATES[1:]]
        if len(self._side) < 3:  # too few to leave one out
            return alike[-2], _NOISES[1]
        rates, noise = min(product(alike, _NOISES), key=self._left_out_error)
        for column in range(columns if 1 < columns <= _MOST_TUNED_COLUMNS else 0):
            changed = [rates.index_fill(0, torch.tensor(column), rate) for rate in _RATES]
            rates, noise = min(product(changed, [noise]), key=self._left_out_error)
        return rates, noise


def _sketch(state: Mapping[str, Any], parameters: set[str]) -> Tensor:
    """An even sample of a model's parameters, so that all sites' fit in memory together."""
    parts = [state[key].flatten() for key in sorted(parameters & state.keys())]
    return torch.cat([torch.zeros(1), *(p[:: 1 + len(p) // _SKETCH_SIZE].float() for p in parts)])


def _blend(
    weights: Tensor, states: Iterable[Mapping[str, Any]], parameters: set[str]
) -> dict[str, Any]:
    """The weighted sum of the states. Whatever is not a float comes from the heaviest."""
    # A buffer may be a variance, which negative weights could take below zero.
    convex = weights.clamp(min=0) / weights.clamp(min=0).sum()
    heaviest = int(weights.argmax())
    total: dict[str, Any] = {}
    for index, state in enumerate(states):
        for key, value in state.items():
            if not (isinstance(value, Tensor) and value.is_floating_point()):
                if index == heaviest:
                    total[key] = value
            # 0 × ∞ is NaN, and a mask may hold infinities.
            elif weight := (weights if key in parameters else convex)[index].item():
                total[key] = total.get(key, 0) + weight * value.double()
    return total
