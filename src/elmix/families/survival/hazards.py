"""From a model's outputs to chances and times, in plain tensor operations that can be exported.

An output is the logarithm of a row's hazard in one interval, over that of all sites' rows together.
Within an interval the hazard is constant, and after the last it stays as it was.
"""

from collections.abc import Sequence
from math import inf, log

import torch
from torch import Tensor

from elmix.families.survival.timeline import Timeline

_STEEPEST = 3.0  # the logarithm from which a hazard grows only in a line, so no step blows up
_LEAST = -30.0


def hazards(timeline: Timeline, outputs: Tensor) -> Tensor:
    """(..., K): the cumulative hazard over each interval."""
    logs = (outputs + outputs.new_tensor(timeline.baseline)).clamp(min=_LEAST)
    return logs.clamp(max=_STEEPEST).exp() * (1 + (logs - _STEEPEST).relu())


def risk(outputs: Tensor) -> Tensor:
    """(...,): the geometric mean of the hazard ratios."""
    return outputs.mean(-1).clamp(_LEAST, -_LEAST).exp()


def survival(timeline: Timeline, outputs: Tensor, times: Sequence[float]) -> Tensor:
    """(..., times): the chance of no event up to each."""
    starts, widths = _intervals(timeline, outputs)
    most = outputs.new_tensor([1] * (len(timeline.ends) - 1) + [inf])
    passed = ((outputs.new_tensor(times)[:, None] - starts) / widths).clamp(min=0).minimum(most)
    return (-hazards(timeline, outputs) @ passed.T).exp()


def median(timeline: Timeline, outputs: Tensor) -> Tensor:
    """(...,). It is infinite if the survival stays above a half to the end of the timeline."""
    each, (_, widths) = hazards(timeline, outputs), _intervals(timeline, outputs)
    left = log(2) - each.cumsum(-1)
    time = ((1 + left / each).clamp(0, 1) * widths).sum(-1)
    return time.masked_fill(left[..., -1] > 0, inf)


def outcomes(timeline: Timeline, y: Tensor) -> tuple[Tensor, Tensor]:
    """From (..., 2) times and events to two (..., K).

    The first is 1 in the interval of the event. The second is the part of each other interval
    that the row was seen to survive. A row that outlasts the timeline is censored at its end.
    """
    time, event, ends = y[..., :1], y[..., 1:], y.new_tensor(timeline.ends)
    starts, widths = _intervals(timeline, y)
    happened = event * ((time <= ends) & ((time > starts) | (starts == 0)))
    return happened, ((time - starts) / widths).clamp(0, 1) * (1 - happened)


def surprise(each: Tensor, happened: Tensor, survived: Tensor) -> Tensor:
    """(...,): the negative log-likelihood of those `outcomes`, from the `hazards`."""
    return (each * survived - happened * (-torch.expm1(-each)).log()).sum(-1)


def _intervals(timeline: Timeline, like: Tensor) -> tuple[Tensor, Tensor]:
    """Their starts and widths."""
    starts = like.new_tensor([0, *timeline.ends[:-1]])
    return starts, like.new_tensor(timeline.ends) - starts
