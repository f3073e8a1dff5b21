"""A transport for long delays, where the ranks reach each other only through rank 0's machine.

gloo sends nothing until the receiver has said that it is ready, so each hop of its rings and trees
costs two crossings of the network, or four between sites. Here every collective is a gather to
rank 0 and a scatter back. That is one round trip, because each "ready" travels beside the data
that goes the same way.
"""

import os
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from elmix.core.serialization import as_tensor, pack, unpack
from elmix.distributed.transport import Transport

# gloo accepts a message that is shorter than the buffer, so no length need be sent ahead of it.
# Only what exceeds this many bytes follows in a second message.
BUFFER = 1 << 24
_LENGTH = 8


def wants_relay() -> bool:
    """ELMIX_RELAY must be the same on all ranks. `launch/tunnel.py` sets it."""
    return os.environ.get("ELMIX_RELAY") == "1"


def choose_transport(
    handle: Any, device: torch.device, timeout: timedelta | None = None, one_machine: bool = False
) -> Transport:
    relayed = wants_relay() and device.type == "cpu"
    return (Relay if relayed else Transport)(handle, device, timeout, one_machine)


class Relay(Transport):
    def scatter(self, parts: Sequence[bytes] | None) -> bytes:
        if parts is None:
            return self._receive([0])[0]
        self._send({member: parts[member] for member in range(1, self.size)})
        return parts[0]

    def gather(self, part: bytes) -> list[bytes]:
        if self.rank == 0:
            return [part, *self._receive(range(1, self.size))]
        self._send({0: part})
        return []

    def all_gather(self, part: bytes) -> list[bytes]:
        """Each part goes up once, and nobody gets their own back."""
        parts = self.gather(part)
        others = [pack(parts[:member] + parts[member + 1 :]) for member in range(len(parts))]
        parts = unpack(self.scatter(others or None))
        parts.insert(self.rank, part)
        return parts

    def route(self, parts: Sequence[bytes]) -> list[bytes]:
        outgoing = [b"" if member == self.rank else part for member, part in enumerate(parts)]
        by_sender = [unpack(data) for data in self.gather(pack(outgoing))]
        by_receiver = [pack(list(column)) for column in zip(*by_sender, strict=True)]
        arrived = unpack(self.scatter(by_receiver or None))
        arrived[self.rank] = parts[self.rank]
        return arrived

    def all_to_all(
        self, output: Tensor, source: Tensor, received: list[int], sent: list[int]
    ) -> None:
        shares = source.split(sent) if sent else source.tensor_split(self.size)
        _fill(output, self.route([_bytes(share) for share in shares]))

    def all_gather_into(self, output: Tensor, source: Tensor) -> None:
        _fill(output, self.all_gather(_bytes(source)))

    def add_up(self, values: Tensor) -> None:
        """Rank 0 adds, so a site receives no more than it sends, however many there are."""
        self._add_up_at_member_0(values)

    def broadcast_into(self, values: Tensor, sender: int) -> None:
        _fill(values, self.all_gather(_bytes(values) if self.rank == sender else b""))

    def _send(self, parts: dict[int, bytes]) -> None:
        works = []
        for member, part in parts.items():
            data = as_tensor(len(part).to_bytes(_LENGTH, "little") + part)
            pieces = [data[:BUFFER], data[BUFFER:]]
            works += [self.handle.send([piece], member, 0) for piece in pieces if len(piece)]
        self._wait(*works)

    def _receive(self, members: Sequence[int]) -> list[bytes]:
        # Pages that no message reaches take no memory.
        buffers = {member: torch.empty(BUFFER, dtype=torch.uint8) for member in members}
        self._receive_into(buffers)
        ends = {
            member: _LENGTH + int.from_bytes(_bytes(buffer[:_LENGTH]), "little")
            for member, buffer in buffers.items()
        }
        rests = {member: self._blank(max(end - BUFFER, 0)) for member, end in ends.items()}
        self._receive_into({member: rest for member, rest in rests.items() if len(rest)})
        return [_bytes(buffers[m][_LENGTH : ends[m]]) + _bytes(rests[m]) for m in members]

    def _receive_into(self, buffers: dict[int, Tensor]) -> None:
        self._wait(*(self.handle.recv([buffer], member, 0) for member, buffer in buffers.items()))


def _bytes(values: Tensor) -> bytes:
    return values.detach().flatten().view(torch.uint8).numpy().tobytes() if values.numel() else b""


def _fill(output: Tensor, parts: Sequence[bytes]) -> None:
    if output.numel():
        output.detach().view(-1).view(torch.uint8).copy_(as_tensor(b"".join(parts)))
