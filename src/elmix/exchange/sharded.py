"""`exchange=sharded`: each rank mixes one slice of every agent's parameters and sends it back."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.exchange.all_gather import AllGather
from elmix.exchange.base import BlockRules, Exchange, Rule, RulesByName, pair_distances, square_form
from elmix.exchange.flat import Block, FlatModels

# Values that a rank receives at a time, from all agents together. Each collective has a fixed
# cost, so larger is quicker, but two buffers of this size are kept.
INBOX = 1 << 24


class Sharded(Exchange):
    def __init__(self, flat: FlatModels, group: Group, layout: Layout) -> None:
        super().__init__(flat, group, layout)
        self._buffers: dict[tuple[str, torch.dtype], Tensor] = {}
        self._at_once: AllGather | None = None
        self._visitors: list[Tensor] = []  # all k agents' blocks, if this exchange brought them
        # Once a mix is tried, the slices stay for those that follow. They add up to one rank's
        # models, and each further mix then only sends its results.
        self._kept: dict[tuple[int, int], Tensor] | None = None

    def aggregates_formed_by(self, rank: int) -> range:
        return range(self.layout.agents)

    def publish(self) -> None:
        """Nothing travels before P is known."""
        self._visitors, self._kept = [], None

    def trying(
        self, rule: Rule, left_out: list[int], by_name: RulesByName
    ) -> AbstractContextManager[None]:
        self._kept = self._kept or {}
        return super().trying(rule, left_out, by_name)

    def visit(self) -> Iterator[tuple[range, dict[str, Tensor]]]:
        blocks = [block.values for block in self.flat.blocks]
        if self.group.size > 1 and self.layout.agents * sum(b.shape[1] for b in blocks) <= INBOX:
            # They all fit the inbox, so they come together and need not travel again to be mixed.
            self._at_once = self._at_once or AllGather(self.flat, self.group, self.layout)
            yield from self._at_once.visit()
            self._visitors = self._at_once.published
            return
        for rank in range(self.group.size):
            if agents := self.layout.hosted(rank):
                values = blocks
                if rank != self.group.rank:
                    values = [own.new_empty((len(agents), own.shape[1])) for own in blocks]
                for rows in values:
                    self.group.broadcast_into(rows, rank)
                yield agents, self.flat.views(values)

    def distances(self) -> Tensor | None:
        pairs = sum(
            pair_distances(self._receive_slices(chunk))
            for block in self.flat.trained
            for chunk in self._chunks(block)
        )
        gathered = self.group.gather(torch.as_tensor(pairs).cpu())
        parts = [part for part in gathered if part is not None]
        return square_form(torch.stack(parts).sum(0), self.layout.agents) if parts else None

    def mix(self, rule: Rule, left_out: list[int], by_name: RulesByName = None) -> None:
        if self._visitors:
            own = self.layout.hosted(self.group.rank)
            for block, values in zip(self.flat.blocks, self._visitors, strict=True):
                BlockRules(block, rule, by_name).apply(values, values, left_out)
                block.values.copy_(values[own.start : own.stop])
            return
        place = list(self.group.present).index(self.group.rank)
        for number, block in enumerate(self.flat.blocks):
            rules, first = BlockRules(block, rule, by_name), 0
            for chunk in self._chunks(block):
                if self.group.size == 1:
                    rules.apply(chunk, chunk, left_out, first)
                else:
                    slices = self._slices(chunk, (number, first))
                    mixed = self._buffer("out", slices, *slices.shape)
                    rules.apply(slices, mixed, left_out, first + place * slices.shape[1])
                    self._return_slices(mixed, chunk)
                first += chunk.shape[1]

    def _chunks(self, block: Block) -> Iterator[Tensor]:
        width = max(INBOX // self.layout.agents, 64) * len(self.group.present)
        return iter(block.values.split(width, dim=1))

    def _slices(self, chunk: Tensor, place: tuple[int, int]) -> Tensor:
        if self._kept is None:
            return self._receive_slices(chunk)
        if place not in self._kept:
            self._kept[place] = self._receive_slices(chunk).clone()
        return self._kept[place]

    def _receive_slices(self, chunk: Tensor) -> Tensor:
        """(hosted, columns) of the own agents -> (k, columns / ranks) of all agents."""
        if self.group.size == 1:
            return chunk
        ranks, (hosted, columns) = len(self.group.present), chunk.shape
        width = -(-columns // ranks)
        if self._travels_as_it_is(chunk):
            outbox = chunk.view(ranks, width)
        else:
            outbox = self._buffer("out", chunk, ranks * hosted, width).zero_()
            shares = outbox.view(ranks, hosted, width)
            for staged, part in zip(shares, chunk.split(width, 1), strict=False):
                staged[:, : part.shape[1]] = part
        slices = self._buffer("in", chunk, self.layout.agents, width)
        self.group.all_to_all(slices, outbox, list(self.layout.counts), self._each(hosted))
        return slices

    def _return_slices(self, mixed: Tensor, chunk: Tensor) -> None:
        ranks, hosted, width = len(self.group.present), len(chunk), mixed.shape[1]
        direct = self._travels_as_it_is(chunk)
        shape = (ranks * hosted, width)
        inbox = chunk.view(shape) if direct else self._buffer("in", chunk, *shape)
        self.group.all_to_all(inbox, mixed, self._each(hosted), list(self.layout.counts))
        if not direct:
            shares = inbox.view(ranks, hosted, width)
            for staged, part in zip(shares, chunk.split(width, 1), strict=False):
                part.copy_(staged[:, : part.shape[1]])

    def _each(self, rows: int) -> list[int]:
        """Only the ranks that are present get a slice to mix."""
        return [0 if rank in self.group.absent else rows for rank in range(self.group.size)]

    def _travels_as_it_is(self, chunk: Tensor) -> bool:
        divides = chunk.shape[1] % len(self.group.present) == 0
        return len(chunk) == 1 and divides and chunk.device.type == self.group.device.type

    def _buffer(self, direction: str, like: Tensor, rows: int, columns: int) -> Tensor:
        key, size = (direction, like.dtype), rows * columns
        if key not in self._buffers or len(self._buffers[key]) < size:
            self._buffers[key] = like.new_empty(size, device=self.group.device)
        return self._buffers[key][:size].view(rows, columns)
