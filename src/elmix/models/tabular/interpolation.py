"""Models part of the way from one set of parameters to another."""

from collections.abc import Mapping

import torch
from torch import Tensor

from elmix.models.tabular import Tabular


@torch.no_grad()
def between(
    like: Tabular, start: Mapping[str, Tensor], end: Mapping[str, Tensor], share: float
) -> dict[str, Tensor]:
    """Those of the parameters that `start` has, which include all the shared ones.

    A slope is exp(λ) σ b. It is the product that moves in a straight line, because halfway
    between a narrow prior and a wide one, half of b would be far less than half the slope.
    """

    def spread(state: Mapping[str, Tensor]) -> Tensor:
        group, kind = like.features.group, like.features.kind
        group, kind = (index.to(state["slopes"].device) for index in (group, kind))
        logs = state["group_spread"][:, group] + state["kind_spread"][:, kind]
        return (like.tuning.log_pace * logs).exp().unsqueeze(-1)

    found = {name: start[name].lerp(end[name], share) for name in start}
    first, last, now = map(spread, (start, end, found))
    for part, name in enumerate(["slopes", "local.slopes"]):
        if name in start:
            found[name] = (first[part] * start[name]).lerp(last[part] * end[name], share) / now[
                part
            ]
    return found
