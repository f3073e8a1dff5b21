"""How the agents' parameters meet."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from elmix.core.accelerator import float64_device
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.exchange.flat import Block, FlatModels, column_chunks

# (values, out): fill `out` (aggregates, n) from the same n coordinates of all agents, (k, n).
Rule: TypeAlias = Callable[[Tensor, Tensor], object]
RulesByName: TypeAlias = Mapping[str, Rule] | None


class Exchange(ABC):
    """Every method is collective."""

    shows_models = True  # some rank gets to see each agent's parameters
    mean: Sequence[Tensor] = ()  # otherwise, the parameters' latest mean, which all know
    common: list[Tensor] | None = None  # and the same for every block, buffers too

    def __init__(self, flat: FlatModels, group: Group, layout: Layout) -> None:
        self.flat = flat
        self.group = group
        self.layout = layout

    @abstractmethod
    def aggregates_formed_by(self, rank: int) -> range:
        """The rows of P that a rank needs."""

    @abstractmethod
    def publish(self) -> dict[str, Tensor] | None:
        """Begin an exchange. Returns all k agents' tensors, if every rank gets to see them."""

    @abstractmethod
    def visit(self) -> Iterator[tuple[range, dict[str, Tensor]]]:
        """All agents' present tensors, a few agents at a time: (which, {name: (agents, ...)}).

        Every rank must run it to the end. The tensors are for reading, and only until the next.
        """

    @abstractmethod
    def distances(self) -> Tensor | None:
        """(k, k) squared distances between the published parameters, on rank 0."""

    @abstractmethod
    def mix(self, rule: Rule, left_out: list[int], by_name: RulesByName = None) -> None:
        """Replace each hosted agent's published values with its aggregate.

        The tensors in `by_name` follow the rules given there.
        """

    def trying(
        self, rule: Rule, left_out: list[int], by_name: RulesByName
    ) -> AbstractContextManager[None]:
        """Inside, the hosted models are mixed. Afterwards they are as they were published."""
        return self._undone(partial(self.mix, rule, left_out, by_name))

    @contextmanager
    def _undone(self, mix: Callable[[], None]) -> Iterator[None]:
        own = [block.values.clone() for block in self.flat.blocks]
        try:
            mix()
            yield
            self.flat.bind()  # a forward pass may move the tensors, as cuDNN's RNNs do
        finally:
            for block, values in zip(self.flat.blocks, own, strict=True):
                block.values.copy_(values)


class BlockRules:
    """The rule for each stretch of a block's columns."""

    def __init__(self, block: Block, rule: Rule, by_name: RulesByName) -> None:
        self._starts: list[int] = []
        self._rules: list[Rule] = []
        for slot in block.slots:
            own = (by_name or {}).get(slot.name, rule)
            if not self._rules or own is not self._rules[-1]:
                self._starts.append(slot.start)
                self._rules.append(own)

    def apply(self, values: Tensor, out: Tensor, left_out: list[int], first: int = 0) -> None:
        """To the block's columns from `first` on. `out` may be `values` itself."""
        if left_out:
            values[left_out] = 0  # a zero weight would not remove a NaN
        cuts = [max(start - first, 0) for start in self._starts[1:]]
        parts = zip(values.tensor_split(cuts, 1), out.tensor_split(cuts, 1), strict=True)
        for rule, (given, mixed) in zip(self._rules, parts, strict=True):
            _apply(rule, given, mixed)


def _apply(rule: Rule, values: Tensor, out: Tensor) -> None:
    """Sum in float32 or wider, whatever the dtype."""
    wide = torch.promote_types(values.dtype, torch.float32)
    direct = out.dtype == wide and out.data_ptr() != values.data_ptr()
    for chunk in column_chunks(values):
        sums = out[:, chunk] if direct else torch.empty_like(out[:, chunk], dtype=wide)
        rule(values[:, chunk].to(wide), sums)
        if not direct:
            out[:, chunk] = sums


def pair_distances(values: Tensor) -> Tensor:
    """Squared distances pair by pair, so one agent's NaN or scale cannot spoil the others'."""
    device = float64_device(values.device)
    parts = (values[:, chunk].to(device).double().contiguous() for chunk in column_chunks(values))
    return torch.as_tensor(sum(torch.pdist(part).square() for part in parts))


def square_form(pairs: Tensor, agents: int) -> Tensor:
    upper = torch.zeros(agents, agents, dtype=torch.float64)
    upper[*torch.triu_indices(agents, agents, 1)] = pairs.cpu()
    return upper + upper.T
