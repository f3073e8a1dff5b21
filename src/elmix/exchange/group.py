"""The ranks of a run and the collectives between them. In one process each is a no-op."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
import torch.distributed as dist
from torch import Tensor

from elmix.errors import InputError
from elmix.pulse import pulse
from elmix.trees import Tree, as_tensor, pack, unpack


@dataclass(frozen=True)
class Layout:
    """How many agents each rank hosts. Rank 0 has the first ones, rank 1 the next, and so on."""

    counts: tuple[int, ...]

    @classmethod
    def even(cls, agents: int, ranks: int) -> "Layout":
        if ranks > agents:
            raise InputError(
                f"there are more ranks ({ranks}) than agents ({agents}): start at most {agents}"
                " with --nproc-per-node or launch.nproc"
            )
        share, extra = divmod(agents, ranks)
        return cls(tuple(share + (rank < extra) for rank in range(ranks)))

    @property
    def agents(self) -> int:
        return sum(self.counts)

    def hosted(self, rank: int) -> range:
        start = sum(self.counts[:rank])
        return range(start, start + self.counts[rank])


class Group:
    """`Group()` is a lone process. Messages are trees (see `elmix.trees`), never pickles."""

    def __init__(
        self, handle: dist.ProcessGroup | None = None, device: torch.device | str = "cpu"
    ) -> None:
        self.handle = handle
        self.device = torch.device(device)
        self.rank = 0 if handle is None else handle.rank()
        self.size = 1 if handle is None else handle.size()

    @property
    def is_principal(self) -> bool:
        return self.rank == 0

    def scatter(self, messages: Sequence[Tree] | None) -> Tree:
        """Rank 0 gives one message for each rank."""
        outgoing = dict(enumerate(messages or ())) if self.is_principal else {}
        return self.route(outgoing)[0]

    def broadcast(self, message: Tree) -> Tree:
        """Rank 0's message, on every rank."""
        return self.scatter([message] * self.size)

    def gather(self, message: Tree) -> list[Tree]:
        """Every rank's message on rank 0, and an empty list elsewhere."""
        return list(self.route({0: message}).values())

    def all_gather(self, message: Tree) -> list[Tree]:
        return list(self.route(dict.fromkeys(range(self.size), message)).values())

    def route(self, outgoing: dict[int, Tree]) -> dict[int, Tree]:
        """Send each message to its rank. Returns the messages that arrived, by sender."""
        if self.size == 1:
            return outgoing
        parts = [
            pack(outgoing[rank]) if rank in outgoing and rank != self.rank else b""
            for rank in range(self.size)
        ]
        sent = [len(part) for part in parts]
        lengths = torch.empty(self.size, dtype=torch.int64, device=self.device)
        self.all_to_all(lengths, torch.tensor(sent, device=self.device))
        received = lengths.tolist()
        inbox = torch.empty(sum(received), dtype=torch.uint8, device=self.device)
        self.all_to_all(inbox, as_tensor(b"".join(parts)).to(self.device), received, sent)
        data = inbox.cpu().numpy()
        arrived = {
            rank: unpack(data[end - length : end].tobytes())
            for rank, (length, end) in enumerate(zip(received, accumulate(received), strict=True))
            if length
        }
        if self.rank in outgoing:
            arrived[self.rank] = outgoing[self.rank]
        return dict(sorted(arrived.items()))

    def all_to_all(
        self,
        output: Tensor,
        source: Tensor,
        received: list[int] | None = None,
        sent: list[int] | None = None,
    ) -> None:
        with pulse.wait():
            dist.all_to_all_single(output, source, received, sent, group=self.handle)
