"""The relay delivers what gloo's own collectives deliver, in one trip to rank 0 and back."""

import json
import os

import pytest
import torch
from support.ranks import join, run_ranks

from elmix.distributed import relay
from elmix.distributed.transport import Transport

RANKS = 3


class Noted:
    """A process group that notes each message that is sent or awaited."""

    def __init__(self, handle):
        self.rank, self.size, self._handle, self.messages = handle.rank, handle.size, handle, []

    def send(self, tensors, member, tag):
        self.messages.append(f"to {member}")
        return self._handle.send(tensors, member, tag)

    def recv(self, tensors, member, tag):
        self.messages.append(f"from {member}")
        return self._handle.recv(tensors, member, tag)


def collectives(line):
    """Yields what each delivers. Sizes differ by rank, and rank 0's shares are empty."""
    rank, others = line.rank, [member for member in range(RANKS) if member != line.rank]
    parts = [bytes([rank, member]) * 20_000 * (rank + member) for member in range(RANKS)]
    line.gather(parts[0])
    yield line.scatter(parts if rank == 0 else None)
    yield line.gather(parts[0]), line.scatter([b""] * RANKS if rank == 0 else None)
    arrived = line.all_gather(parts[0])
    yield [arrived[member] for member in others]
    yield line.route(parts)

    values = (torch.arange(RANKS * rank * 5).view(-1, 5) + rank).bfloat16()
    output = values.new_empty((sum(range(RANKS)), 5))
    line.all_to_all(output, values, list(range(RANKS)), [rank] * RANKS)
    yield output.tolist()
    output = torch.empty(RANKS, 7, dtype=torch.float64)
    line.all_gather_into(output, torch.arange(7).double() / (rank + 1))
    yield output.tolist()
    for values in (torch.arange(6.0).view(2, 3) * rank, torch.tensor([2**62, rank])):
        line.add_up(values)
        yield values.tolist()
    for sender, values in enumerate([torch.tensor(rank), torch.tensor([[rank, 0.5]])]):
        line.broadcast_into(values, sender)
        yield values.tolist()


def on_each_rank():
    handle, cpu = join().handle, torch.device("cpu")
    expected = list(collectives(Transport(handle, cpu)))
    assert list(collectives(Transport(handle, cpu, one_machine=True))) == expected
    direct = Noted(handle)  # it has no allreduce
    Transport(direct, cpu, one_machine=True).add_up(torch.arange(3))
    os.environ["ELMIX_RELAY"] = "1"
    noted = Noted(handle)
    assert list(collectives(relay.choose_transport(noted, cpu))) == expected
    relay.BUFFER = 40_008  # which some messages fill exactly, and some exceed
    assert list(collectives(relay.choose_transport(handle, cpu))) == expected
    print(json.dumps([len(expected), noted.messages]))


@pytest.fixture(scope="module")
def found():
    return [json.loads(out.splitlines()[-1]) for out in run_ranks(RANKS, __file__)]


def test_each_collective_is_one_message_to_rank_0_and_one_back(found):
    (count, at_hub), *sites = found
    assert at_hub == ["from 1", "from 2", "to 1", "to 2"] * count
    assert sites == [[count, ["to 0", "from 0"] * count]] * (RANKS - 1)


if __name__ == "__main__":
    on_each_rank()
