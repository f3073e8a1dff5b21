"""Bytes and tensors between the members of one process group, numbered as that group has them.

The group's own methods are called, because the functions of `torch.distributed` refuse one that
`init_process_group` did not make, such as the one that survivors build.
"""

import os
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from elmix.core.accelerator import finish_queued_work
from elmix.core.serialization import as_tensor
from elmix.errors import ElmixError

# `gather` and `scatter` need equal sizes, so a message travels as one fixed packet that starts
# with its length. The rare remainder follows point to point.
PACKET = 8192
_LENGTH = 8
# gloo's all_gather goes through a temporary copy of its whole output. From this many values a
# rank, it is quicker to send them straight into each rank's output.
GATHER_IN_PLACE_FROM = 1 << 18
_UNUSED_TAG = 1 << 20
# The watchdog ends a stuck run, and can say whose fault it is; the group's own timeout cannot.
NEVER = timedelta(days=20)
# An older torch holds the GIL while it joins gloo's threads, and a thread that is left with the
# last reference to a tensor needs the GIL to free it. So the latest collectives' tensors are kept.
_KEPT = 0 if torch.__version__ >= "2.13" else 4


@contextmanager
def forming_a_group(store: dist.Store, limit: timedelta) -> Iterator[None]:
    """Inside, gloo reads all addresses in two trips to the store, and not in three for each."""
    os.environ.setdefault("GLOO_ENABLE_STORE_V2_API", "1")
    usual = store.timeout  # type: ignore[attr-defined]
    store.set_timeout(limit)  # that read does not heed the group's own timeout
    try:
        yield
    finally:
        store.set_timeout(usual)


class Transport:
    """Every method but `abort` is collective. What a member addresses to itself is not sent."""

    def __init__(
        self,
        handle: Any,
        device: torch.device,
        timeout: timedelta | None = None,
        one_machine: bool = False,
    ) -> None:
        """`timeout` replaces the one that gloo's `send` and `recv` keep from making the group."""
        # Weak, so that `destroy_process_group` really stops its threads. Ones that outlive it can
        # abort the process as it exits.
        self._handle = weakref.ref(handle)
        self._timeout, self._one_machine = timeout, one_machine
        self._kept: deque[object] = deque(maxlen=_KEPT)
        self.device = device
        self.rank: int = handle.rank()
        self.size: int = handle.size()

    @property
    def handle(self) -> Any:
        if (handle := self._handle()) is None:
            raise ElmixError("the process group has been destroyed")
        return handle

    def scatter(self, parts: Sequence[bytes] | None) -> bytes:
        """Member 0 gives one part for each member."""
        packet = self._blank(PACKET)
        if parts is None:
            self._wait(self._start("scatter", [packet], [], dist.ScatterOptions()))
            return self._open(packet, sender=0)
        wrapped = [self._wrap(part) for part in parts]
        packets = [data[:PACKET] for data in wrapped]
        self._wait(self._start("scatter", [packet], [packets], dist.ScatterOptions()))
        for member in range(1, self.size):
            self._send_remainder(wrapped[member], member)
        return parts[0]

    def gather(self, part: bytes) -> list[bytes]:
        """Every member's part on member 0, and an empty list elsewhere."""
        data = self._wrap(part)
        packets = [self._blank(PACKET) for _ in range(self.size)] if self.rank == 0 else []
        inbox = [packets] if packets else []
        self._wait(self._start("gather", inbox, [data[:PACKET]], dist.GatherOptions()))
        if self.rank > 0:
            self._send_remainder(data, 0)
            return []
        return [part, *(self._open(packets[member], member) for member in range(1, self.size))]

    def all_gather(self, part: bytes) -> list[bytes]:
        return self.route([b"" if member == self.rank else part for member in range(self.size)])

    def route(self, parts: Sequence[bytes]) -> list[bytes]:
        """One part for each member, and one from each. Any may be empty."""
        sent = [len(part) for part in parts]
        lengths = torch.empty(self.size, dtype=torch.int64, device=self.device)
        self.all_to_all(lengths, torch.tensor(sent, device=self.device), [], [])
        received = lengths.tolist()
        inbox = self._blank(sum(received))
        self.all_to_all(inbox, as_tensor(b"".join(parts)).to(self.device), received, sent)
        data = inbox.cpu().numpy()
        spans = zip(received, accumulate(received), strict=True)
        return [data[end - length : end].tobytes() for length, end in spans]

    def all_to_all(
        self, output: Tensor, source: Tensor, received: list[int], sent: list[int]
    ) -> None:
        """The lists count rows by member. Empty ones stand for equal shares."""
        if self._one_machine or self.device.type != "cpu":
            self._wait(self._start("alltoall_base", output, source, received, sent))
            return
        inbox = output.split(received) if received else output.tensor_split(self.size)
        self._swap(inbox, source.split(sent) if sent else source.tensor_split(self.size))

    def all_gather_into(self, output: Tensor, source: Tensor) -> None:
        if self.device.type != "cpu" or source.numel() < GATHER_IN_PLACE_FROM:
            self._wait(self._start("_allgather_base", output.view(-1), source.view(-1)))
            return
        self._swap(output.view(self.size, -1).unbind(), [source.view(-1)] * self.size)

    def add_up(self, values: Tensor) -> None:
        # gloo's ring spares each link, but its many small messages cost more where there are no
        # links to spare. Only integers have the same sum in any order.
        if self._one_machine and values.dtype == torch.int64 and self.device.type == "cpu":
            self._add_up_at_member_0(values)
        else:
            self._wait(self._start("allreduce", [values]))

    def broadcast_into(self, values: Tensor, sender: int) -> None:
        self._wait(self._start("broadcast", values, sender))

    def abort(self) -> None:
        """From any thread: close gloo's connections, so that whatever waits on them raises.

        It does nothing unless `placement.can_abort`.
        """
        # gloo's own `abort` does nothing, but it closes them all when one receive times out.
        for member in set(range(self.size)) - {self.rank}:
            with suppress(RuntimeError, ElmixError):
                never = self.handle.recv([self._blank(1)], member, _UNUSED_TAG)
                never.wait(timedelta(milliseconds=1))

    def _swap(self, inbox: Sequence[Tensor], outbox: Sequence[Tensor]) -> None:
        """Over gloo, whose own collectives send before they say that they are ready to receive.

        On a slow link that word waits behind the data, so the two directions would take turns.
        """
        others = [(self.rank + step) % self.size for step in range(1, self.size)]
        works = [self.handle.recv([inbox[m]], m, 0) for m in others if inbox[m].numel()]
        works += [self.handle.send([outbox[m]], m, 0) for m in others if outbox[m].numel()]
        inbox[self.rank].copy_(outbox[self.rank])
        self._wait(*works)

    def _add_up_at_member_0(self, values: Tensor) -> None:
        if not values.numel():
            return
        if self.rank > 0:
            self._wait(self.handle.send([values], 0, 0))
            self._wait(self.handle.recv([values], 0, 0))
            return
        shares = {member: torch.empty_like(values) for member in range(1, self.size)}
        self._wait(*(self.handle.recv([share], member, 0) for member, share in shares.items()))
        for share in shares.values():
            values += share
        self._wait(*(self.handle.send([values], member, 0) for member in shares))

    def _start(self, collective: str, *arguments: object) -> dist.Work:
        self._kept.append(arguments)
        return getattr(self.handle, collective)(*arguments)

    def _wait(self, *works: dist.Work) -> None:
        for work in works:
            if self._timeout is None:
                work.wait()
            else:
                work.wait(self._timeout)
        # NCCL has only queued it. Wait here, where a delay is known to be another rank's doing.
        finish_queued_work(self.device)

    def _blank(self, length: int) -> Tensor:
        return torch.zeros(length, dtype=torch.uint8, device=self.device)

    def _wrap(self, body: bytes) -> Tensor:
        data = len(body).to_bytes(_LENGTH, "little") + body
        return as_tensor(data.ljust(PACKET, b"\0")).to(self.device)

    def _send_remainder(self, data: Tensor, member: int) -> None:
        if len(data) > PACKET:
            self._wait(self.handle.send([data[PACKET:]], member, 0))

    def _open(self, packet: Tensor, sender: int) -> bytes:
        data = packet.cpu().numpy().tobytes()
        end = _LENGTH + int.from_bytes(data[:_LENGTH], "little")
        if end > PACKET:
            remainder = self._blank(end - PACKET)
            self._wait(self.handle.recv([remainder], sender, 0))
            data += remainder.cpu().numpy().tobytes()
        return data[_LENGTH:end]
