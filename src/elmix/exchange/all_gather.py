"""`exchange=all_gather`: every rank receives all k models and forms its own aggregates."""

from collections.abc import Iterator

import torch
from torch import Tensor

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.exchange.base import BlockRules, Exchange, Rule, RulesByName, pair_distances, square_form
from elmix.exchange.flat import FlatModels


class AllGather(Exchange):
    def __init__(self, flat: FlatModels, group: Group, layout: Layout) -> None:
        super().__init__(flat, group, layout)
        # Every rank sends as many rows as the fullest one has.
        self._rows = max(layout.counts)
        self._inboxes = [
            block.values.new_empty(
                (group.size * self._rows, block.values.shape[1]), device=group.device
            )
            if group.size > 1
            else block.values
            for block in flat.blocks
        ]
        self.published: list[Tensor] = []

    def aggregates_formed_by(self, rank: int) -> range:
        return self.layout.hosted(rank)

    def publish(self) -> dict[str, Tensor]:
        if self.group.size > 1:
            for block, inbox in zip(self.flat.blocks, self._inboxes, strict=True):
                self._gather(block.values.to(self.group.device), inbox)
        self.published = [
            inbox[: self.layout.agents].to(self.flat.device) for inbox in self._inboxes
        ]
        return self.flat.views(self.published)

    def visit(self) -> Iterator[tuple[range, dict[str, Tensor]]]:
        yield range(self.layout.agents), self.publish()

    def distances(self) -> Tensor | None:
        if not self.group.is_principal:
            return None
        published = zip(self.flat.blocks, self.published, strict=True)
        pairs = sum(pair_distances(values) for block, values in published if block.trained)
        return square_form(torch.as_tensor(pairs), self.layout.agents)

    def mix(self, rule: Rule, left_out: list[int], by_name: RulesByName = None) -> None:
        for block, values in zip(self.flat.blocks, self.published, strict=True):
            if len(block.values):
                BlockRules(block, rule, by_name).apply(values, block.values, left_out)

    def aggregates(
        self, rule: Rule, left_out: list[int], by_name: RulesByName
    ) -> dict[str, Tensor]:
        """Not collective: all k agents' aggregates, for a rule that has every row."""
        mixed = [values.clone() for values in self.published]
        for block, values in zip(self.flat.blocks, mixed, strict=True):
            BlockRules(block, rule, by_name).apply(values, values, left_out)
        return self.flat.views(mixed)

    def _gather(self, values: Tensor, inbox: Tensor) -> None:
        if missing := self._rows - len(values):
            values = torch.cat([values, values.new_zeros((missing, values.shape[1]))])
        self.group.all_gather_into(inbox, values)
        for rank, count in enumerate(self.layout.counts):
            start, padded = self.layout.hosted(rank).start, rank * self._rows
            if start != padded:
                inbox[start : start + count] = inbox[padded : padded + count].clone()
