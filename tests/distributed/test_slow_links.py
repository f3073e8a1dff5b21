"""Ranks that reach the store over a slow link."""

import os
import signal
import sys
from datetime import timedelta

import pytest
import torch.distributed as dist
from support.cable import Cable, listens
from support.commands import SMALL
from support.ranks import run_ranks
from support.sites import Sites, wait_for

from elmix.distributed import delay
from elmix.distributed.rendezvous import host_store
from elmix.distributed.transport import forming_a_group

ROUND_TRIP = 0.8  # seconds


@pytest.mark.parametrize("min_sites", ["null", 1])
def test_a_slow_rank_is_not_blamed_for_the_death_of_another(tmp_path, min_sites):
    settings = [*SMALL, "agents=3", "rounds=6", "stop.tolerance=0", f"min_sites={min_sites}"]
    settings += ["timeout.stall=1"]  # less than passes between two of its signs of life
    with (
        Sites(tmp_path, 3, lambda rank: settings) as sites,
        Cable(sites.ports[0], ROUND_TRIP) as cable,
    ):
        first, dying = sites.start(0), sites.start(2)
        wait_for(lambda: listens(sites.ports[0]))
        sites.ports[1] = cable.port
        slow = sites.start(1)
        sites.run_to(3)
        trips = cable.round_trips
        wait_for(lambda: cable.round_trips > trips + 8 or first.process.poll())
        dying.send(signal.SIGKILL)
        sites.allow(6)
        outcomes = [first.finish(), slow.finish()]
        absent = [record["absent"] for record in sites.rounds()]
    if min_sites == "null":
        for outcome in outcomes:
            assert outcome.errors[0].startswith('error: rank 2 (site "2") ')
    else:
        assert [outcome.code for outcome in outcomes] == [0, 0]
        assert absent == [[]] * 3 + [["2"]] * 3


def test_the_delay_follows_the_link_but_not_one_held_up_answer(monkeypatch):
    link = delay.Delay()

    def after(*seconds):
        for each in seconds:
            with monkeypatch.context() as patch:
                patch.setattr(delay, "monotonic", iter([0.0, each]).__next__)
                with link.measuring():
                    pass
        return link.own

    assert after(0.03) == link.slack == 0
    assert after(0.61, 0.63, 0.69) == after(300.0) == 0.6
    assert after(300.0, 300.0) == 5
    assert after(0.0, 0.0, 0.0) == 0


def form_a_group(port):
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    limit = timedelta(minutes=10)
    with Cable(port) as cable:
        store = dist.TCPStore("127.0.0.1", cable.port, timeout=limit, wait_for_workers=False)
        before = cable.round_trips
        with forming_a_group(store, limit):
            group = dist.ProcessGroupGloo(store, rank, size, limit)
        assert 0 < cable.round_trips - before <= 2
        group.barrier().wait()


def test_a_new_group_takes_two_trips_to_the_store_however_large_it_is():
    store = host_store("127.0.0.1", 0, 60)
    run_ranks(4, __file__, store.port)


def test_a_member_that_never_comes_is_awaited_only_up_to_the_limit(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("GLOO_ENABLE_STORE_V2_API", "1")
    store, limit = host_store("127.0.0.1", 0, 20), timedelta(milliseconds=123)
    epoch = dist.PrefixStore("epoch", store)
    with pytest.raises(RuntimeError, match=r"123 ?ms"), forming_a_group(epoch, limit):
        dist.ProcessGroupGloo(epoch, 0, 2, limit)
    assert store.timeout == timedelta(seconds=20)


if __name__ == "__main__":
    form_a_group(int(sys.argv[1]))
