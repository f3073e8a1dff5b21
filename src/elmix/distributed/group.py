"""The ranks of a run and the collectives between them. In one process each is a no-op."""

import weakref
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from elmix.core.heartbeat import heartbeat
from elmix.core.serialization import Tree, as_tensor, pack, unpack
from elmix.errors import Diverged, ElmixError, InputError

T = TypeVar("T")

# `gather` and `scatter` need equal sizes, so a message travels as one fixed packet that starts
# with its length. The rare remainder follows point to point.
PACKET = 8192
_LENGTH = 8
# gloo's all_gather goes through a temporary copy of its whole output. From this many values a
# rank, a broadcast from each rank straight into the output is quicker.
GATHER_IN_PLACE_FROM = 1 << 18


class Group:
    """`Group()` is a lone process. Messages are trees (`core.serialization`), never pickles."""

    def __init__(
        self, handle: dist.ProcessGroup | None = None, device: torch.device | str = "cpu"
    ) -> None:
        # Weak, so that `destroy_process_group` really stops its threads. Ones that outlive it can
        # abort the process as it exits.
        self._handle = None if handle is None else weakref.ref(handle)
        self.device = torch.device(device)
        self.rank = 0 if handle is None else handle.rank()
        self.size = 1 if handle is None else handle.size()

    @classmethod
    def existing(cls, handle: dist.ProcessGroup | None, model_device: torch.device) -> "Group":
        """Wrap a process group that the user made; None is the default one, if there is one."""
        if not dist.is_initialized():
            return cls(None, model_device)
        handle = handle or dist.group.WORLD
        backend = str(dist.get_backend(handle))
        if "nccl" not in backend or ("gloo" in backend and model_device.type != "cuda"):
            return cls(handle, "cpu")
        on_gpu = model_device.type == "cuda"
        return cls(handle, model_device if on_gpu else f"cuda:{torch.cuda.current_device()}")

    @property
    def handle(self) -> dist.ProcessGroup | None:
        if self._handle is None:
            return None
        if (handle := self._handle()) is None:
            raise ElmixError("the process group has been destroyed")
        return handle

    @property
    def is_principal(self) -> bool:
        return self.rank == 0

    def scatter(self, messages: Sequence[Tree] | None) -> Tree:
        """Rank 0 gives one message for each rank."""
        if not self.is_principal:
            packet = self._blank(PACKET)
            with heartbeat.wait():
                dist.scatter(packet, None, group=self.handle, group_src=0)
            return self._open(packet, sender=0)
        assert messages is not None
        if self.size > 1:
            wrapped = [self._wrap(message) for message in (None, *messages[1:])]
            packets = [data[:PACKET] for data in wrapped]
            with heartbeat.wait():
                dist.scatter(self._blank(PACKET), packets, group=self.handle, group_src=0)
            for rank, data in enumerate(wrapped):
                self._send_remainder(data, rank)
        return messages[0]

    def broadcast(self, message: Tree) -> Tree:
        """Rank 0's message, on every rank."""
        return self.scatter([message] * self.size)

    def gather(self, message: Tree) -> list[Tree]:
        """Every rank's message on rank 0, and an empty list elsewhere."""
        if self.size == 1:
            return [message]
        if not self.is_principal:
            data = self._wrap(message)
            with heartbeat.wait():
                dist.gather(data[:PACKET], None, group=self.handle, group_dst=0)
            self._send_remainder(data, 0)
            return []
        packets = [self._blank(PACKET) for _ in range(self.size)]
        with heartbeat.wait():
            dist.gather(self._blank(PACKET), packets, group=self.handle, group_dst=0)
        return [message, *(self._open(packets[rank], rank) for rank in range(1, self.size))]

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
        inbox = self._blank(sum(received))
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

    def scatter_from(self, compute: Callable[[], Sequence[T]]) -> T:
        """Scatter what `compute` returns on rank 0. If it raises there, every rank raises."""
        if not self.is_principal:
            kind, content = self.scatter(None)
            if kind is None:
                return content
            known = {error.__name__: error for error in (InputError, Diverged)}
            raise known.get(kind, ElmixError)(content)
        try:
            messages = compute()
        except Exception as error:
            cause = str(error) if isinstance(error, ElmixError) else f"on rank 0: {error!r}"
            self.broadcast((type(error).__name__, cause))
            raise
        return self.scatter([(None, message) for message in messages])[1]

    def all_to_all(
        self,
        output: Tensor,
        source: Tensor,
        received: list[int] | None = None,
        sent: list[int] | None = None,
    ) -> None:
        self._check(output, source)
        with heartbeat.wait():
            dist.all_to_all_single(output, source, received, sent, group=self.handle)

    def all_gather_into(self, output: Tensor, source: Tensor) -> None:
        self._check(output, source)
        with heartbeat.wait():
            if self.device.type != "cpu" or source.numel() < GATHER_IN_PLACE_FROM:
                dist.all_gather_single(output.view(-1), source.view(-1), group=self.handle)
                return
            parts = output.view(self.size, -1)
            parts[self.rank] = source.view(-1)
            sending = [
                dist.broadcast(part, group=self.handle, group_src=rank, async_op=True)
                for rank, part in enumerate(parts)
            ]
            for work in sending:
                work.wait()

    def broadcast_into(self, values: Tensor) -> None:
        """Overwrite `values`, on whichever device, with rank 0's."""
        if self.size > 1:
            staged = values.to(self.device).contiguous()
            with heartbeat.wait():
                dist.broadcast(staged, group=self.handle, group_src=0)
            values.copy_(staged)

    def _check(self, *tensors: Tensor) -> None:
        # Collectives send wrong numbers, without a word, from tensors that are not contiguous.
        assert all(t.is_contiguous() and t.device.type == self.device.type for t in tensors)

    def _blank(self, length: int) -> Tensor:
        return torch.zeros(length, dtype=torch.uint8, device=self.device)

    def _wrap(self, message: Tree) -> Tensor:
        body = pack(message)
        data = len(body).to_bytes(_LENGTH, "little") + body
        return as_tensor(data.ljust(PACKET, b"\0")).to(self.device)

    def _send_remainder(self, data: Tensor, rank: int) -> None:
        if len(data) > PACKET:
            with heartbeat.wait():
                dist.send(data[PACKET:], group=self.handle, group_dst=rank)

    def _open(self, packet: Tensor, sender: int) -> Tree:
        data = packet.cpu().numpy().tobytes()
        end = _LENGTH + int.from_bytes(data[:_LENGTH], "little")
        if end > PACKET:
            remainder = self._blank(end - PACKET)
            with heartbeat.wait():
                dist.recv(remainder, group=self.handle, group_src=sender)
            data += remainder.cpu().numpy().tobytes()
        return unpack(data[_LENGTH:end])
