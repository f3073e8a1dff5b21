"""The ranks of a run and the collectives between them. In one process each is a no-op."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from elmix.core.heartbeat import heartbeat
from elmix.core.serialization import Tree, pack, unpack
from elmix.distributed.relay import Relay, choose_transport
from elmix.distributed.sent import Outgoing, SentLog
from elmix.distributed.transport import Transport
from elmix.errors import Diverged, ElmixError, InputError

T = TypeVar("T")


class Disconnected(RuntimeError):
    """A collective broke off, as when a rank dies. It may have completed on other ranks."""


class Group:
    """`Group()` is a lone process. Messages are trees (`core.serialization`), never pickles.

    Ranks keep their numbers when some are `absent`. What those would have sent arrives as None, or
    as zeros in a tensor, and what is addressed to them is dropped.
    """

    def __init__(
        self,
        handle: dist.ProcessGroup | None = None,
        device: torch.device | str = "cpu",
        compute_device: torch.device | None = None,
        one_machine: bool = False,
    ) -> None:
        """Tensors travel on `device`. Models are on `compute_device`, by default the same."""
        self.device = torch.device(device)
        self.compute_device = compute_device or self.device
        self._transport = (
            None if handle is None else choose_transport(handle, self.device, None, one_machine)
        )
        self.rank = 0 if handle is None else handle.rank()
        self.size = 1 if handle is None else handle.size()
        self.present = list(range(self.size))
        self.absent: frozenset[int] = frozenset()
        self.epoch = 0  # how often it has been connected anew
        self.spans_machines = False
        self.sent = SentLog()
        self.guard: Callable[[Outgoing], None] | None = None  # raises for what must not leave
        self._record: list[Tree] | None = None
        self._replay: Iterator[Tree] | None = None

    @classmethod
    def existing(cls, handle: dist.ProcessGroup | None, model_device: torch.device) -> "Group":
        """Wrap a process group that the user made; None is the default one, if there is one."""
        if not dist.is_initialized():
            return cls(None, model_device)
        handle = handle or dist.group.WORLD
        config = dist.get_backend_config(handle)  # `get_backend` may say "undefined"
        backends = dict(pair.split(":") for pair in config.split(","))  # by type of device
        gpus = [
            kind for kind, name in backends.items() if name not in ("gloo", backends.get("cpu"))
        ]
        if model_device.type in gpus:
            return cls(handle, model_device)
        if "cpu" in backends or not gpus:
            return cls(handle, "cpu")
        return cls(handle, f"{gpus[0]}:{torch.get_device_module(gpus[0]).current_device()}")

    @classmethod
    def unconnected(cls, rank: int, size: int, compute_device: torch.device) -> "Group":
        """For a rank that returns to a run: it can only replay until it is connected."""
        group = cls(None, "cpu", compute_device)
        group.rank, group.size, group.present = rank, size, list(range(size))
        return group

    @property
    def handle(self) -> dist.ProcessGroup | None:
        return None if self._transport is None else self._transport.handle

    @property
    def store(self) -> dist.Store:
        """Of a group that `init_process_group` or `new_group` made."""
        assert self.handle is not None
        return dist.distributed_c10d._get_process_group_store(self.handle)

    @property
    def is_principal(self) -> bool:
        return self.rank == 0

    def connect(self, transport: Transport, present: Sequence[int]) -> None:
        """Go on with these ranks, which are the members of `transport` in their order."""
        self._transport, self.present = transport, list(present)
        self.absent = frozenset(range(self.size)).difference(present)
        self.epoch += 1

    @property
    def is_replaying(self) -> bool:
        return self._replay is not None

    @contextmanager
    def recording(self) -> Iterator[list[Tree]]:
        """Yields a list of all that this rank receives inside the block."""
        self._record = []
        try:
            yield self._record
        finally:
            self._record = None

    @contextmanager
    def replaying(self, record: list[Tree]) -> Iterator[None]:
        """Inside, collectives send nothing and receive what `recording` once noted."""
        self._replay = iter(record)
        try:
            yield
        finally:
            self._replay = None

    def scatter(self, messages: Sequence[Tree] | None) -> Tree:
        """Rank 0 gives one message for each rank."""
        if not self.is_principal:
            return unpack(self._run("scatter", [], lambda line: line.scatter(None)))
        assert messages is not None
        if self.size > 1:
            parts, out = self._address({rank: messages[rank] for rank in self.present})
            self._run("scatter", out, lambda line: line.scatter(parts))
        return messages[0]

    def broadcast(self, message: Tree) -> Tree:
        """Rank 0's message, on every rank."""
        return self.scatter([message] * self.size)

    def gather(self, message: Tree) -> list[Tree]:
        """Every rank's message on rank 0, and an empty list elsewhere."""
        if self.size == 1:
            return [message]
        (part, *_), out = self._address({0: message})
        parts = self._run("gather", out, lambda line: line.gather(part))
        return self._by_rank(parts, message) if self.is_principal else []

    def all_gather(self, message: Tree) -> list[Tree]:
        if self.size == 1:
            return [message]
        part = pack(message)
        out = [Outgoing(message, len(part), self._reaching(self.present))]
        parts = self._run("all_gather", out, lambda line: line.all_gather(part))
        return self._by_rank(parts, message)

    def route(self, outgoing: dict[int, Tree]) -> dict[int, Tree]:
        """Send each message to its rank. Returns the messages that arrived, by sender."""
        if self.size == 1:
            return outgoing
        parts, out = self._address(outgoing)
        arrived = self._unpack(self._run("route", out, lambda line: line.route(parts)))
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
        self, output: Tensor, source: Tensor, received: list[int], sent: list[int]
    ) -> None:
        """The lists count the rows of `output` and of `source` that belong to each rank."""
        self._check(output, source)
        inbox, counts = output, [received[rank] for rank in self.present]
        parts = source.split(sent)
        out = [self._outgoing(parts[rank], [rank]) for rank in self.present if rank != self.rank]
        if self.absent:
            source = torch.cat([parts[rank] for rank in self.present])
            sent = [sent[rank] for rank in self.present]
            inbox = output.new_empty((sum(counts), *output.shape[1:]))
        self._run(
            "all_to_all", out, lambda line: line.all_to_all(inbox, source, counts, sent), inbox
        )
        if self.absent:
            self._spread(inbox.split(counts), output.split(received))

    def all_gather_into(self, output: Tensor, source: Tensor) -> None:
        self._check(output, source)
        inbox = output.new_empty((len(self.present), source.numel())) if self.absent else output
        out = [self._outgoing(source, self.present)]
        self._run("all_gather_into", out, lambda line: line.all_gather_into(inbox, source), inbox)
        if self.absent:
            self._spread(inbox.unbind(), output.view(self.size, -1).unbind())

    def add_up(self, values: Tensor, what: str, masked: bool = False) -> None:
        """Overwrite `values`, on whichever device, with their sum over the ranks. See `Sums`."""
        if self.size > 1:
            staged = values.to(self.device).contiguous()
            out = [Outgoing(staged, staged.nbytes, self._reaching(self.present), what, masked)]
            self._run("add_up", out, lambda line: line.add_up(staged), staged)
            values.copy_(staged)

    def broadcast_into(self, values: Tensor, sender: int = 0) -> None:
        """Overwrite `values`, on whichever device, with the sender's."""
        if sender in self.absent:
            values.zero_()
        elif self.size > 1:
            staged, member = values.to(self.device).contiguous(), self.present.index(sender)
            out = [self._outgoing(staged, self.present)] if sender == self.rank else []
            self._run(
                "broadcast_into", out, lambda line: line.broadcast_into(staged, member), staged
            )
            values.copy_(staged)

    def _run(
        self, name: str, out: list[Outgoing], collective: Callable[[Transport], T], *filled: Tensor
    ) -> T:
        """Every collective passes through here. It sends `out`, and writes to `filled`."""
        if self._replay is not None:
            return _replayed(self._replay, name, filled)
        assert self._transport is not None
        for message in out:
            if self.guard:
                self.guard(message)
            self.sent.add(message)
        try:
            with heartbeat.wait():
                result = collective(self._transport)
        except RuntimeError as error:  # gloo has no type of its own for a lost peer
            raise Disconnected(str(error)) from error
        if self._record is not None:
            self._record.append((name, result, [tensor.clone() for tensor in filled]))
        return result

    def _address(self, messages: dict[int, Tree]) -> tuple[list[bytes], list[Outgoing]]:
        """A part for each member. One that goes to several is recorded once."""
        parts, receivers = dict.fromkeys(self.present, b""), dict[bytes, list[int]]()
        for rank in self.present:
            if rank in messages and rank != self.rank:
                parts[rank] = pack(messages[rank])
                receivers.setdefault(parts[rank], []).append(rank)
        out = [
            Outgoing(messages[ranks[0]], len(part), self._reaching(ranks))
            for part, ranks in receivers.items()
        ]
        return list(parts.values()), out

    def _outgoing(self, values: Tensor, ranks: Iterable[int]) -> Outgoing:
        return Outgoing(values, values.nbytes, self._reaching(ranks))

    def _reaching(self, ranks: Iterable[int]) -> list[int]:
        """Who sees a message to these ranks: with the relay, it passes through rank 0."""
        return sorted({*ranks, *([0] if isinstance(self._transport, Relay) else [])} - {self.rank})

    def _unpack(self, parts: list[bytes]) -> dict[int, Tree]:
        senders = zip(self.present, parts, strict=True)
        return {rank: unpack(part) for rank, part in senders if part and rank != self.rank}

    def _by_rank(self, parts: list[bytes], own: Tree) -> list[Tree]:
        arrived = self._unpack(parts) | {self.rank: own}
        return [arrived.get(rank) for rank in range(self.size)]

    def _spread(self, arrived: Sequence[Tensor], places: Sequence[Tensor]) -> None:
        for rank, part in zip(self.present, arrived, strict=True):
            places[rank].copy_(part)
        for rank in self.absent:
            places[rank].zero_()

    def _check(self, *tensors: Tensor) -> None:
        # Collectives send wrong numbers, without a word, from tensors that are not contiguous.
        assert all(t.is_contiguous() and t.device.type == self.device.type for t in tensors)


def _replayed(record: Iterator[Tree], name: str, filled: Sequence[Tensor]) -> Tree:
    recorded_name, result, values = next(record, (None, None, []))
    if name != recorded_name or [each.shape for each in values] != [each.shape for each in filled]:
        raise InputError(
            "cannot rejoin the run: this rank does not start as it did before. Give it the data,"
            " the model and the version of elmix that it had"
        )
    for tensor, value in zip(filled, values, strict=True):
        tensor.copy_(value)
    return result
