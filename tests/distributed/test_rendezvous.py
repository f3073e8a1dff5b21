from concurrent.futures import ThreadPoolExecutor

import pytest
import torch.distributed as dist
from support.commands import free_port

from elmix.distributed.placement import Placement
from elmix.distributed.rendezvous import open_store, rendezvous
from elmix.errors import ElmixError


def placement(rank, size=3, port=0):
    return Placement(rank, size, 0, 1, "127.0.0.1", port, hosts_store=False, scratch=None)


def attempt(store, ranks, greeting, timeout):
    with ThreadPoolExecutor(len(ranks)) as pool:
        return [
            pool.submit(rendezvous, store, placement(r), f"{greeting}{r}", timeout) for r in ranks
        ]


def test_an_attempt_ignores_what_earlier_ones_left_in_the_store():
    store = dist.HashStore()
    (before,) = {each.result()[0] for each in attempt(store, [0, 1, 2], "old", 60)}
    for each in attempt(store, [2, 1, 0], "new", 60):
        prefix, greetings, *_ = each.result()
        assert prefix != before
        assert greetings == ["new0", "new1", "new2"]
    # A rank that comes back tells whoever still works with its predecessor.
    assert attempt(store, [1], "newer", 0.1)[0].exception()
    assert b"rank 1 was lost" in store.get(f"{prefix}/failure")


def test_ranks_that_never_arrive_are_named():
    store = dist.HashStore()
    assert "ranks 1, 2 did not arrive" in str(attempt(store, [0], "", 0.1)[0].exception())
    # They complete the call of a rank 0 that has since gone, and must not take it for a meeting.
    late = attempt(store, [1, 2], "", 1)
    assert all("rank 0 did not arrive" in str(each.exception()) for each in late)
    with pytest.raises(ElmixError, match=r"rank 0 did not arrive.*timeout\.startup"):
        open_store(placement(1, port=free_port()), 0.1)
