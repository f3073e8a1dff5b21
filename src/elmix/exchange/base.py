"""How the agents' parameters meet."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from elmix.core.accelerator import float64_device
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.exchange.flat import FlatModels, column_chunks

# (values, out): fill `out` (aggregates, n) from the same n coordinates of all agents, (k, n).
Rule: TypeAlias = Callable[[Tensor, Tensor], object]


class Exchange(ABC):
    """Every method is collective."""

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
    def mix(self, rule: Rule, left_out: list[int]) -> None:
        """Replace each hosted agent's published values with its aggregate."""


def apply_rule(rule: Rule, values: Tensor, out: Tensor, left_out: list[int]) -> None:
    """Sum in float32 or wider, whatever the dtype. `out` may be `values` itself."""
    if left_out:
        values[left_out] = 0  # a zero weight would not remove a NaN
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
