"""What the experts read: each input as it is, and as ramps (Gorishniy et al., 2022).

The ramps' knots are quantiles of histograms that the sites add up.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from elmix.config.tuning import Tuning
from elmix.core.heartbeat import heartbeat
from elmix.errors import InputError
from elmix.tasks.rows import Rows, input_tensors
from elmix.tasks.site_model import Blueprint

INPUT, RAMP, CONSTANT = range(3)  # the kinds of feature
_ROWS_AT_ONCE = 4096


def count_inputs(sites: Sequence[Rows], inputs: int, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """Over all these sites, each input's sum (inputs,) and its histogram (inputs, bins)."""
    bins = tuning.bins
    sums = torch.zeros(inputs, dtype=torch.float64)
    counts = torch.zeros(inputs * bins, dtype=torch.int64)
    for rows in sites:
        for indices in torch.arange(len(rows)).split(_ROWS_AT_ONCE):
            x, *others = input_tensors(rows.take(indices).x)
            if others or not x.is_floating_point():
                raise InputError("model=tabular needs rows that are one tensor of floats")
            x = x.reshape(len(x), inputs)
            found = ((x.asinh() / tuning.grid_reach + 1) * (bins / 2)).long().clamp(0, bins - 1)
            counts += (found + bins * torch.arange(inputs)).flatten().bincount(None, len(counts))
            sums += x.sum(0, dtype=torch.float64)
            heartbeat.beat()
    return sums, counts.view(inputs, bins)


def bin_middles(tuning: Tuning) -> Tensor:
    grid = (torch.arange(tuning.bins).double() + 0.5) * (2 / tuning.bins) - 1
    return (grid * tuning.grid_reach).sinh()


def choose_knots(sums: Tensor, counts: Tensor, tuning: Tuning) -> dict[str, Any]:
    """The fields of a `Blueprint` that follow from all sites' totals."""
    rows, (fewest, most) = int(counts[0].sum()), tuning.ramps
    shares = counts.double() / rows
    middles = bin_middles(tuning)
    numbers = ((shares > 0).sum(1) > 2).nonzero().flatten().tolist()  # two values cannot bend
    each = max(fewest, min(most, tuning.all_ramps // max(1, len(numbers))))
    levels = torch.linspace(tuning.tail, 1 - tuning.tail, each + 1, dtype=torch.float64)
    pieces = []
    for number in numbers:
        knots = middles[torch.searchsorted(shares[number].cumsum(0), levels).unique()]
        if len(knots) > 2:
            low, high = knots[:-1], knots[1:]
            means = ((middles - low[:, None]) / (high - low)[:, None]).clamp(0, 1) @ shares[number]
            pieces += [[number, *piece] for piece in torch.stack([low, high, means], 1).tolist()]
    return {"rows": rows, "means": (sums / rows).tolist(), "pieces": pieces, "pieces_each": each}


class Features(nn.Module):
    """(..., inputs) to (..., D): the inputs and the ramps, all centred, and a constant 1.

    Each feature is clamp(slope · x[source] + shift, low, high).
    """

    source: Tensor
    kind: Tensor
    column: Tensor  # the source, or one past the last for the constant
    group: Tensor  # of features with one prior: an input, all its ramps, or the constant
    slope: Tensor
    shift: Tensor
    low: Tensor
    high: Tensor
    deviation: Tensor  # (2, D): of the priors of shared and of own slopes, before any is learnt
    deep: Tensor  # (D,): 1 where the hidden layers read the feature, and 0 elsewhere
    skip: Tensor  # the same for the network's linear path, with a weight on the constant
    limits: Tensor  # (2, D): to which the hidden layers clamp each feature

    def __init__(self, blueprint: Blueprint, tuning: Tuning) -> None:
        super().__init__()
        inputs, far = len(blueprint.means), torch.inf
        rows = [(i, INPUT, 1.0, -mean, -far, far) for i, mean in enumerate(blueprint.means)]
        for i, start, end, mean in blueprint.pieces:
            length = end - start
            rows.append((i, RAMP, 1 / length, -start / length - mean, -mean, 1 - mean))
        rows.append((0, CONSTANT, 0, 1, 1, 1))
        source, kind, slope, shift, low, high = torch.tensor(rows).float().T.contiguous()
        source, kind = source.long(), kind.long()
        ramp = (12 / blueprint.pieces_each) ** 0.5  # finer ramps leave the curve's prior the same
        by_kind = [
            [tuning.shared_slope, tuning.shared_ramp * ramp, tuning.constant[0]],
            [tuning.own_slope, tuning.own_slope * ramp, tuning.level],
        ]
        buffers = {"source": source, "kind": kind, "group": source + inputs * kind}
        buffers |= {"slope": slope, "shift": shift, "low": low, "high": high}
        buffers["column"] = source.where(kind != CONSTANT, inputs)
        deviation, shared, deep = torch.tensor(by_kind)[:, kind], *torch.ones(2, len(kind))
        limits = torch.tensor([[-tuning.clip], [tuning.clip]]).repeat(1, len(kind))
        if not blueprint.alone:  # then nothing is summed
            shared[blueprint.unshared], deep[blueprint.linear] = 0, 0
            for i, start, end in blueprint.spans:
                limits[:, i] = torch.tensor([start, end]) - blueprint.means[i]
        # Own slopes take the place of the shared ones that a feature lacks.
        own = deviation[1].where(shared > 0, deviation[0])
        skip = shared.where(kind != CONSTANT, tuning.constant[1])
        buffers |= {"skip": skip, "deep": deep, "limits": limits}
        buffers["deviation"] = torch.stack([shared * deviation[0], own])
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        picked = x.flatten(0, -2).index_select(1, self.source).unflatten(0, x.shape[:-1])
        return torch.addcmul(self.shift, picked, self.slope).clamp(self.low, self.high)
