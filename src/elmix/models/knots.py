"""Where the ramps of `model=tabular` begin and end, from counts that the sites add up."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from elmix.core.heartbeat import heartbeat
from elmix.core.messages import message
from elmix.errors import InputError
from elmix.tasks.rows import Rows, input_tensors

# Inputs are counted on a grid that no table can change. It is even in asinh(x), so it is fine
# near the centre, where a skewed column keeps most of its rows, and still reaches 12 deviations.
BINS = 512
REACH = 3.2
TAIL = 0.002  # the share of rows beyond each outer knot
FEWEST_PIECES, MOST_PIECES, ALL_PIECES = 3, 32, 160  # of one number, and of all of them
_ROWS_AT_ONCE = 4096


@message
class InputCounts:
    """From each rank to rank 0, once, summed over its sites' training rows."""

    rows: int
    sums: Tensor  # (inputs,)
    counts: Tensor  # (inputs, BINS): a histogram of each input


def count_inputs(sites: Sequence[Rows], inputs: int) -> InputCounts:
    sums = torch.zeros(inputs, dtype=torch.float64)
    counts = torch.zeros(inputs * BINS, dtype=torch.int32)
    for rows in sites:
        for indices in torch.arange(len(rows)).split(_ROWS_AT_ONCE):
            x, *others = input_tensors(rows.take(indices).x)
            if not x.is_floating_point() or any(other.ndim > 1 for other in others):
                raise InputError("model=tabular needs rows that are one tensor of floats")
            x = x.reshape(len(x), inputs)
            bins = ((x.asinh() / REACH + 1) * (BINS / 2)).long().clamp(0, BINS - 1)
            counts += (bins + BINS * torch.arange(inputs)).flatten().bincount(minlength=len(counts))
            sums += x.sum(0, dtype=torch.float64)
            heartbeat.beat()
    return InputCounts(sum(map(len, sites)), sums, counts.view(inputs, BINS))


def choose_knots(parts: Sequence[InputCounts]) -> dict[str, Any]:
    """JSON: the rows, the inputs' means, and [input, from, to, mean] for each ramp."""
    rows = sum(part.rows for part in parts)
    shares = torch.as_tensor(sum(part.counts.double() for part in parts)) / rows
    middles = (((torch.arange(BINS).double() + 0.5) * (2 / BINS) - 1) * REACH).sinh()
    numbers = ((shares > 0).sum(1) > 2).nonzero().flatten().tolist()  # two values cannot bend
    each = max(FEWEST_PIECES, min(MOST_PIECES, ALL_PIECES // max(1, len(numbers))))
    levels = torch.linspace(TAIL, 1 - TAIL, each + 1, dtype=torch.float64)
    pieces = []
    for number in numbers:
        knots = middles[torch.searchsorted(shares[number].cumsum(0), levels).unique()]
        if len(knots) > 2:
            low, high = knots[:-1], knots[1:]
            means = ((middles - low[:, None]) / (high - low)[:, None]).clamp(0, 1) @ shares[number]
            pieces += [[number, *piece] for piece in torch.stack([low, high, means], 1).tolist()]
    means = torch.as_tensor(sum(part.sums for part in parts)) / rows
    return {"rows": rows, "means": means.tolist(), "pieces_each": each, "pieces": pieces}
