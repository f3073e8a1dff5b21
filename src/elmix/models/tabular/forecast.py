"""Predictions for rows that are later than all training rows.

The experts follow each wiggle of the training period, and nothing in their training says how to go
on from the last. So they are asked only about that period: a later row is moved back to several
times in it, with its season and its other inputs kept. That gives a short series gₖ, from which

    forecast = mean(g) + trust · (g_last + slope(g) · damped time ahead − mean(g)).

The time ahead is damped as in Gardner and McKenzie (1985). Trust grows with the series' variance
over that of the noise, so a slight drift, as from one warm summer, gives way to the mean. With
under two years of rows the time takes up part of the season, so more of a drift is doubted.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from elmix.config.tuning import Tuning, tuning_of
from elmix.federation.agree import hand_out
from elmix.federation.sums import Sums
from elmix.models.tabular.features import bin_middles, count_inputs
from elmix.tasks.rows import Rows
from elmix.tasks.site_model import Blueprint


def with_period(
    blueprint: Blueprint,
    times: Sequence[tuple[int, float]],
    stages: tuple[Sequence[Rows], Sequence[Rows]],
    sums: Sums,
) -> Blueprint:
    """Collective. `stages` has the hosted sites' training rows, and then their spare ones."""
    tuning, inputs = tuning_of(blueprint.version), len(blueprint.means)
    if not times or not tuning.past_times:
        return blueprint
    own = torch.stack([count_inputs(rows, inputs, tuning)[1][times[0][0]] for rows in stages])
    training, spare = sums.total("time histograms", own[None])
    middles = bin_middles(tuning)

    def ends(counts: Tensor) -> list[float]:
        levels = torch.tensor([tuning.tail, 1 - tuning.tail]).double() * counts.sum()
        first, last = torch.searchsorted(counts.double().cumsum(0), levels).tolist()
        return [middles[first].item(), middles[last : last + 2].mean().item()]  # its upper edge

    first, before_refit, last = hand_out(
        sums.group, lambda: [[*ends(training), ends(training + spare)[1]]] * sums.group.size
    )
    if blueprint.period:
        first, _, earlier = blueprint.period
        before_refit, last = max(before_refit, earlier), max(last, earlier)
    return replace(blueprint, times=list(times), period=(first, before_refit, last))


class Forecast(nn.Module):
    last: Tensor  # (1, 1): the latest time that this site's model has learnt from
    paces: Tensor  # (1, inputs): how far each input moves when the time moves by 1

    def __init__(self, blueprint: Blueprint, tuning: Tuning) -> None:
        super().__init__()
        assert blueprint.period is not None
        self._first, self._before_refit, last = blueprint.period
        self._tuning, (self._clock, self._year) = tuning, blueprint.times[0]
        paces = torch.zeros(1, len(blueprint.means))
        for index, pace in blueprint.times:
            paces[0, index] = pace / self._year
        self.register_buffer("paces", paces, persistent=False)
        self.register_buffer("last", torch.full((1, 1), last))

    def adapt(self, x: Tensor) -> None:
        """A site's own rows go beyond those of the first stage in a refit, or after `init_from`."""
        own = x[:, self._clock].float().quantile(1 - self._tuning.tail, interpolation="higher")
        self.last.fill_(max(own.item(), self._before_refit))

    def forward(
        self,
        x: Tensor,
        mean: Callable[[Tensor], Tensor],
        output: Callable[[Tensor], Tensor],
        noise: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """(..., B, inputs) to (..., B, O). The `output` and the `noise` are those of a `mean`."""
        time = x[..., self._clock, None]
        span = (self.last - self._first).clamp(min=1e-3)
        ahead = (time - self.last) / span * (time != 0)  # a missing value is 0
        plain = output(mean(x))
        if torch.jit.is_tracing():  # a traced graph cannot pick its rows
            return self._later(x, ahead, span, mean, output, noise).where(ahead > 0, plain)
        rows = (ahead > 0).reshape(-1, x.shape[-2]).any(0).nonzero().flatten()
        if not len(rows):
            return plain
        x, ahead = x.index_select(-2, rows), ahead.index_select(-2, rows)
        forecast = self._later(x, ahead, span, mean, output, noise)
        return plain.index_copy(-2, rows, forecast.where(ahead > 0, plain.index_select(-2, rows)))

    def _later(
        self,
        x: Tensor,
        ahead: Tensor,
        span: Tensor,
        mean: Callable[[Tensor], Tensor],
        output: Callable[[Tensor], Tensor],
        noise: Callable[[Tensor], Tensor],
    ) -> Tensor:
        tuning = self._tuning
        back = torch.linspace(0, 1, tuning.past_times).to(x)  # in spans, from the last time
        pace = span * self.paces * (x != 0)
        means = torch.stack([mean(x - pace * (ahead + each)) for each in back], -1)
        signal, series = means.var(-1, correction=0), output(means)
        slight = torch.where(span < 2 * self._year, tuning.seasonal_drift, tuning.slight_drift)
        slight = (slight * noise(means.mean(-1))).clamp(min=1e-12)
        trust = 1 - 1 / (1 + (signal / slight).square())
        centred = back.mean() - back
        slope = series @ (centred / centred.square().sum())
        damped = -tuning.trend_reach * (-ahead / tuning.trend_reach).expm1()
        last = series[..., 0]
        forecast = series.mean(-1).lerp(last + slope * damped, trust)
        return last.lerp(forecast, (ahead / tuning.last_wiggle).clamp(max=1))
