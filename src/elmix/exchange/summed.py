"""Averaging by sums alone, so that no agent's parameters are shown to anyone."""

from collections.abc import Iterator

import torch
from torch import Tensor

from elmix.distributed.layout import Layout
from elmix.exchange.base import Exchange, Rule, RulesByName
from elmix.exchange.flat import FlatModels
from elmix.federation.cover import require_other_sites
from elmix.federation.sums import Sums


class Summed(Exchange):
    """Each agent either keeps its own model, or takes the one mean that all the others take."""

    shows_models = False

    def __init__(self, flat: FlatModels, sums: Sums, layout: Layout) -> None:
        super().__init__(flat, sums.group, layout)
        self._sums = sums

    def aggregates_formed_by(self, rank: int) -> range:
        return range(self.layout.agents)

    def publish(self) -> None:
        """Nothing travels before P is known."""

    def visit(self) -> Iterator[tuple[range, dict[str, Tensor]]]:
        raise AssertionError("a principal that needs the models gets another exchange")

    def distances(self) -> None:
        raise AssertionError("a principal that needs the models gets another exchange")

    def mix(self, rule: Rule, left_out: list[int], by_name: RulesByName = None) -> None:
        identity = torch.eye(self.layout.agents, dtype=torch.float64)
        rule(identity, p := torch.empty_like(identity))
        takes_mean = (p != identity).any(1) | (len(p) == 1)
        if not takes_mean.any():
            return
        weights, own = p[takes_mean][0], self.layout.hosted(self.group.rank)
        assert torch.allclose(p[takes_mean], weights)
        require_other_sites(self._sums, self.layout, weights.numpy())
        takers = takes_mean[own.start : own.stop].to(self.flat.device)
        givers = weights[own.start : own.stop].nonzero().flatten()
        means = []
        for block in self.flat.blocks:
            values = block.values[givers.to(self.flat.device)].to(block.sum_dtype)
            share = weights[own.start + givers].to(values)[None] @ values
            # A variance among the buffers may be far larger than any parameter.
            share = share.float() if block.trained else share.cpu().double()
            block.values[takers] = mean = self._sums.total("parameters", share).to(block.values)
            means.append(mean)
        self.common = means
        self.mean = [m for m, block in zip(means, self.flat.blocks, strict=True) if block.trained]
