"""From a principal's decision to the arithmetic that forms the aggregates."""

from functools import cache

import torch
from torch import Tensor

from elmix.exchange.base import Rule
from elmix.principals.base import CoordinateRule, Principal


def mixing_rule(principal: Principal, p: Tensor | None, left_out: list[int]) -> Rule:
    """By `p`, or else by the principal's own rule on the agents that are not left out."""
    if p is None:
        assert isinstance(principal, CoordinateRule)

        def combine(values: Tensor, out: Tensor) -> None:
            kept = sorted(set(range(len(values))) - set(left_out))
            out.copy_(principal.combine(values[kept] if left_out else values))

        return combine
    # Weights this small change no sum, and as float32 denormals they slow it tenfold.
    weights = cache(p.where(p > 1e-30, 0.0).to)
    return lambda values, out: torch.mm(weights(values.device, values.dtype), values, out=out)
