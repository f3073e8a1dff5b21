"""The exchanges on real ranks, of which one hosts no agent and one is absent."""

import torch
import torch.distributed as dist
from support.ranks import join, run_ranks

from elmix.distributed.layout import Layout
from elmix.distributed.transport import Transport
from elmix.exchange import sharded
from elmix.exchange.all_gather import AllGather
from elmix.exchange.flat import Block, FlatModels

LAYOUT = Layout((0, 1, 2, 1))


def test_ranks_without_agents_and_absent_ranks():
    run_ranks(4, __file__)


def check(group, kind):
    torch.manual_seed(0)
    flat = FlatModels([torch.nn.Linear(400, 1, bias=False)], mix_buffers=False)
    theta, p = torch.randn(4, 400), torch.rand(4, 4)
    hosted = list(LAYOUT.hosted(group.rank))
    flat.blocks = flat.trained = [Block(theta[hosted], flat.blocks[0].slots, trained=True)]
    theta[[agent for rank in group.absent for agent in LAYOUT.hosted(rank)]] = 0
    exchange = kind(flat, group, LAYOUT)

    seen = [(agents, state["weight"].clone()) for agents, state in exchange.visit()]
    assert [agent for agents, _ in seen for agent in agents] == [0, 1, 2, 3]
    assert torch.equal(torch.cat([values for _, values in seen])[:, 0], theta)
    exchange.publish()
    if (distances := exchange.distances()) is not None:
        torch.testing.assert_close(distances.float(), torch.cdist(theta, theta) ** 2)
    rows = p[list(exchange.aggregates_formed_by(group.rank))]
    exchange.mix(lambda values, out: torch.mm(rows, values, out=out), [])
    torch.testing.assert_close(flat.blocks[0].values, (p @ theta)[hosted])

    # After a visit the mix may use what the visit brought, but only until the next exchange.
    for visits in (True, False):
        theta = p @ theta
        theta[[agent for rank in group.absent for agent in LAYOUT.hosted(rank)]] = 0
        exchange.publish()
        if visits:
            list(exchange.visit())
        exchange.mix(lambda values, out: torch.mm(rows, values, out=out), [])
        torch.testing.assert_close(flat.blocks[0].values, (p @ theta)[hosted])


def on_four_ranks():
    group = join()
    for present in ([0, 1, 2, 3], [0, 2, 3], [0, 3]):
        handle = dist.new_group(present)
        if group.rank not in present:
            continue
        group.connect(Transport(handle, group.device), present)
        assert group.all_gather(group.rank) == [r if r in present else None for r in range(4)]
        assert group.scatter(["a", "b", "c", "d"]) == "abcd"[group.rank]
        check(group, AllGather)
        for sharded.INBOX in (64, 1600):  # the second holds all four models
            check(group, sharded.Sharded)
    dist.barrier()


if __name__ == "__main__":
    on_four_ranks()
