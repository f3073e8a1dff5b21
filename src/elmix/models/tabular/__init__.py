"""A model for tables that needs no settings: an additive expert and a network, blended.

Each expert has one member for each fold, which never trains on that fold. So every row trains, and
every row also has an out-of-fold prediction, from which the blend and the priors are learnt.

Read `features.py`, `experts.py` and `objective.py` in turn. `forecast.py` is for rows after the
training period, and `config/tuning.py` has the constants.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from elmix.config.built_in import TabularOptions
from elmix.config.tuning import FOLDS, tuning_of
from elmix.federation.agree import hand_out
from elmix.federation.sums import Sums
from elmix.models.tabular import objective
from elmix.models.tabular.cover import count_unusual_sites, covered, narrowed
from elmix.models.tabular.experts import Additive, Experts, Local, Network, Output
from elmix.models.tabular.features import Features, choose_knots, count_inputs
from elmix.models.tabular.forecast import Forecast
from elmix.models.tabular.stacking import stacked_share
from elmix.tasks.rows import Inputs, Rows, TensorRows, input_tensors
from elmix.tasks.site_model import Blueprint, Loss
from elmix.tasks.task import Task


class Tabular(nn.Module):
    """A `SiteModel`."""

    own: "Tabular | None"  # trained by the site alone
    own_share: Tensor | None

    @staticmethod
    def blueprint(
        options: TabularOptions,
        sites: Sequence[Rows],
        inputs: int,
        sums: Sums,
        sizes: Sequence[int],
        spare: Sequence[Rows] | None = None,
    ) -> Blueprint:
        tuning, group = tuning_of(options.version), sums.group
        own, counts = count_inputs([*sites, *(spare or ())], inputs, tuning)
        totals = sums.total("input sums", own[None]), sums.total("input histograms", counts[None])
        # Rank 0 chooses, because another machine might round the knots otherwise.
        knots = hand_out(group, lambda: [choose_knots(*totals, tuning)] * group.size)
        blueprint = Blueprint(**knots, version=options.version)
        if not sums.totals_only:
            return blueprint
        counts = totals[1]
        if spare is not None:  # they hide no row until the refit
            counts = sums.total("input histograms", count_inputs(sites, inputs, tuning)[1][None])
        unusual = count_unusual_sites(sites, counts, tuning)[None]
        return covered(blueprint, counts, sums.total("sites with an input", unusual), sizes, tuning)

    def __init__(self, options: TabularOptions, inputs: int, outputs: int, task: Task) -> None:
        super().__init__()
        assert task.blueprint is not None
        blueprint = task.blueprint
        self._all_rows = None if blueprint.alone else blueprint.rows
        self.likelihood = task.family.likelihood(tuning := tuning_of(blueprint.version))
        self.tuning = tuning = self.likelihood.retuned(tuning)
        alone = replace(task, blueprint=replace(blueprint, alone=True))
        self._alone = options, inputs, outputs, alone
        steps, outputs = (outputs, 1) if self.likelihood.has_baseline else (0, outputs)
        self._input_axes = len(task.input_shape)
        self.features = Features(blueprint, tuning)
        size = len(self.features.source)
        if (width := options.width) == "auto":
            by_rows = max(width for rows, width in tuning.widths if blueprint.rows >= rows)
            by_rows = narrowed(by_rows, blueprint, size, outputs)
            width = tuning.width_alone if blueprint.alone else by_rows
        self.local = Local(size, width, outputs)
        if blueprint.period:
            self.local.forecast = Forecast(blueprint, tuning)
        self._earlier: tuple[float, Tensor, Tensor] | None = None
        self.earlier_fallback: tuple[Tabular | None, float] = None, 0.0
        # Saved files hold these with no prefix and in this order, so they are not submodules.
        for part in (
            Additive.initial(inputs, size, outputs),
            Network.initial(inputs, size, width, outputs),
            Output.initial(outputs),
        ):
            for name, value in part._asdict().items():
                self.register_parameter(name, nn.Parameter(value))
        for owner in (self, self.local) if steps else ():
            owner.baseline = nn.Parameter(torch.zeros(1, 1, FOLDS, steps))
        self._cross_fits, self._own_scale = True, blueprint.alone and tuning.own_scale
        self.register_module("own", None)
        self.register_buffer("own_share", None)

    def local_patterns(self) -> Sequence[str]:
        return ["local"]

    def adapt(self, rows: int, y: Tensor, x: Inputs | None = None) -> None:
        self.fall_back_on(None, 0)
        local = self.local
        if x is not None and (forecast := self._forecast):
            forecast.adapt(*input_tensors(x))
        local.rows.fill_(rows)
        local.centre[:], local.deviation[:] = self.likelihood.usual(y.to(local.centre))
        if self._earlier is not None:
            local.pool(*self._earlier)

    def remember(self, weight: float) -> None:
        """From now on, `adapt` adds to the rows so far, each of which counts as `weight` rows."""
        local = self.local
        self._earlier = weight * local.rows.item(), local.centre.clone(), local.deviation.clone()
        self.earlier_fallback = self.own, 0.0 if self.own_share is None else self.own_share.item()

    @property
    def earlier_rows(self) -> float:
        return self._earlier[0] if self._earlier else 0.0

    def cross_fit(self, on: bool) -> None:
        self._cross_fits = on

    def validated(self) -> Sequence[str]:
        shared = "group_spread", "kind_spread", "blend", "noise", "reach"
        return *shared, "local.blend", "local.noise"

    def falls_back(self) -> bool:
        return self.tuning.falls_back

    @torch.no_grad()
    def share_for(self, own: nn.Module, rows: TensorRows) -> float:
        assert isinstance(own, Tabular) and isinstance(rows.x, Tensor)
        joined, alone = (model._mean(rows.x, rows.fold) for model in (self, own))
        y = self.likelihood.encode(rows.y, joined.shape[:-1], joined)
        joined, alone, y = self.likelihood.as_regression(joined, alone, y)
        log_noise = (y - joined).square().mean(0, keepdim=True).log()  # the learnt one lags behind
        variance = self.likelihood.coupling * self.likelihood.variance(joined, log_noise)
        return stacked_share(joined, alone, y, variance, rows.weight)

    def fall_back_on(self, own: nn.Module | None, share: float) -> None:
        assert own is None or isinstance(own, Tabular)
        self.own = own
        self.own_share = None if own is None else self.local.rows.new_tensor(share)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Only the file of a site that falls back has the second model."""
        own = None
        if f"{prefix}own_share" in state:
            with torch.random.fork_rng([]):
                own = Tabular(*self._alone).to(self.local.rows)
        self.fall_back_on(own, 0)
        super()._load_from_state_dict(state, prefix, *rest)

    def experts(self) -> Experts:
        def gathered(names: Sequence[str]) -> list[Tensor]:
            return [getattr(self, name) for name in names]

        return Experts(
            self.tuning,
            self.likelihood,
            self.features,
            self.local,
            Additive(*gathered(Additive._fields)),
            Network(*gathered(Network._fields)),
            Output(*gathered(Output._fields)),
            self._own_scale,
            getattr(self, "baseline", None),
        )

    def forward(self, x: Tensor, fold: Tensor | None = None) -> Tensor:
        """(..., B, inputs) to (..., B, O): from all members, or from that of each row's `fold`."""
        if fold is None and (forecast := self._forecast):
            return forecast(x, self._with_own, self.likelihood.output, self._variance)
        return self.likelihood.output(self._with_own(x, fold))

    @property
    def _forecast(self) -> Forecast | None:
        return getattr(self.local, "forecast", None)

    def _variance(self, mean: Tensor) -> Tensor:
        log_noise, _ = objective.noise(self.experts())
        variance = self.likelihood.variance(mean, log_noise.amin(-2))
        return variance * self.local.deviation.square() if self._own_scale else variance

    def _with_own(self, x: Tensor, fold: Tensor | None = None) -> Tensor:
        mean = self._mean(x, fold)
        if self.own is not None and self.own_share is not None:
            mean = mean.lerp(self.own._mean(x, fold), self.own_share)
        return mean

    def _mean(self, x: Tensor, fold: Tensor | None) -> Tensor:
        experts, tuning, z = self.experts(), self.tuning, self._features(x)
        members = self.likelihood.mean(experts.scores(z, experts.slopes(), None), experts.bend())
        logit = experts.blend_logit()
        if fold is None:
            means = members.mean(-2)
            logit = tuning.sharpen * logit + tuning.network_bonus * self.likelihood.unit
        else:
            means = (members * objective.held_out(fold, z)).sum(-2)
        mean = experts.blended(means, logit)
        return self.local.centre.addcmul(mean, self.local.deviation) if self._own_scale else mean

    def loss(self, batch: TensorRows) -> Loss:
        rows = self._all_rows or self.local.rows
        z = self._features(*input_tensors(batch.x))
        return objective.loss(self.experts(), z, batch, rows, self._cross_fits)

    def _features(self, x: Tensor) -> Tensor:
        return self.features(x.flatten(-self._input_axes))
