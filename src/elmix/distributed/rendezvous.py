"""How ranks find each other in a store that may still hold the keys of earlier attempts.

torchrun keeps its store across restarts, and the restart counts of two machines need not agree.
So rank 0 calls with a fresh nonce, each rank answers with one of its own, and a rank accepts only
a roster that holds its own nonce. Everything later is keyed by rank 0's nonce.
"""

import json
import os
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from elmix.core.failures import Failure
from elmix.distributed.placement import Placement
from elmix.distributed.watchdog import report
from elmix.errors import ElmixError

T = TypeVar("T")

_CALL = "elmix/call"
_POLL = 0.02  # seconds


def host_store(host: str, port: int, timeout: float) -> dist.TCPStore:
    """A store that listens on `host` alone; left to itself, it would use every interface."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family)
    return dist.TCPStore(
        host,
        listener.getsockname()[1],
        is_master=True,
        timeout=timedelta(seconds=timeout),
        wait_for_workers=False,
        multi_tenant=True,
        master_listen_fd=listener.detach(),
    )


def open_store(placement: Placement, timeout: float) -> dist.TCPStore:
    address = (placement.host, placement.port)
    # MASTER_ADDR may be a name or a translated address, which rank 0 cannot listen on.
    confined = placement.on_loopback or os.environ.get("ELMIX_BIND_MASTER_ADDR") == "1"
    if placement.hosts_store and confined:
        return host_store(*address, timeout)

    def is_listening() -> bool | None:
        with suppress(OSError), socket.create_connection(address, timeout=1):
            return True
        return None

    # torch would retry by itself, but slowly and with a page of warnings.
    if not placement.hosts_store and not _poll(is_listening, timeout):
        raise _never_arrived([0], timeout, f" (nothing listens on {address[0]}:{address[1]})")
    return dist.TCPStore(
        *address,
        is_master=placement.hosts_store,
        timeout=timedelta(seconds=timeout),
        wait_for_workers=False,
    )


def rendezvous(
    store: dist.Store, placement: Placement, greeting: Any, timeout: float
) -> tuple[str, list[Any]]:
    """The key prefix of this attempt, and every rank's greeting (any JSON)."""
    nonce = secrets.token_hex(8)
    if placement.rank == 0:
        store.set(_CALL, f"elmix/{nonce}")
    call = ""

    def answers() -> list[str]:
        return [f"{call}/answer/{rank}" for rank in range(placement.size)]

    def roster() -> list[Any] | None:
        nonlocal call
        if not store.check([_CALL]):
            return None
        if (latest := store.get(_CALL).decode()) != call:
            call = latest
            answer = json.dumps([nonce, greeting])
            if store.compare_set(answers()[placement.rank], "", answer).decode() != answer:
                # Our predecessor answered this call. End whoever may still be waiting for it.
                gone = Failure(f"rank {placement.rank} was lost and has been started again")
                report(dist.PrefixStore(call, store), gone, absent=(placement.rank,))
        if placement.rank == 0 and store.check(answers()):
            store.set(f"{call}/roster", f"[{b','.join(store.multi_get(answers())).decode()}]")
        if not store.check([f"{call}/roster"]):
            return None
        entries = json.loads(store.get(f"{call}/roster"))
        return entries if entries[placement.rank][0] == nonce else None

    entries = _poll(roster, timeout)
    if entries is None:
        absent = [rank for rank, key in enumerate(answers()) if call and not store.check([key])]
        raise _never_arrived(absent or [0], timeout)
    return call, [greeting for _, greeting in entries]


def _poll(attempt: Callable[[], T | None], timeout: float) -> T | None:
    deadline = time.monotonic() + timeout
    while (result := attempt()) is None and time.monotonic() < deadline:
        time.sleep(_POLL)
    return result


def _never_arrived(ranks: list[int], timeout: float, detail: str = "") -> ElmixError:
    who = f"rank{'s' * (len(ranks) > 1)} {', '.join(map(str, ranks))}"
    return ElmixError(
        f"{who} did not arrive within {timeout:g} s{detail}: check that every machine has started"
        " and can reach this one, or raise timeout.startup"
    )
