"""How ranks find each other in a store that may still hold the keys of earlier attempts.

torchrun keeps its store across restarts, and the restart counts of two machines need not agree.
So rank 0 calls with a fresh nonce, each rank answers with one of its own, and a rank accepts only
a list of answers that holds its own nonce. Everything later is keyed by rank 0's nonce.

A rank whose predecessor has answered the call either returns to a run that has gone on without
it, or ends that attempt and waits for the next call.
"""

import json
import os
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from elmix.core.failures import Failure
from elmix.distributed.placement import Placement
from elmix.distributed.roster import ROSTER, Roster
from elmix.distributed.sent import SentLog
from elmix.distributed.watchdog import FAILURE, report, sign_key
from elmix.errors import ElmixError, InputError

T = TypeVar("T")

_CALL = "elmix/call"
_POLL = 0.02  # seconds
_HANDSHAKE = 10.0  # seconds for one try to connect, over the slowest of links


class Meeting(NamedTuple):
    prefix: str  # of this attempt's keys
    greetings: list[Any]  # by rank
    processes: list[str]  # by rank: the nonces of those that met
    process: str  # this one's, which is not among them if it returns later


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
        use_libuv=torch.__version__ >= "2.13",  # an older one may refuse a socket that listens
    )


def second_client(store: dist.TCPStore, prefix: str) -> dist.Store:
    """A connection for another thread: one that waits for a key is of no use to anyone else."""
    timeout = store.timeout  # type: ignore[attr-defined]
    client = dist.TCPStore(store.host, store.port, timeout=timeout, wait_for_workers=False)
    return dist.PrefixStore(prefix, client)


def open_store(placement: Placement, timeout: float) -> dist.TCPStore:
    address = (placement.host, placement.port)
    # MASTER_ADDR may be a name or a translated address, which rank 0 cannot listen on.
    confined = placement.on_loopback or os.environ.get("ELMIX_BIND_MASTER_ADDR") == "1"
    if placement.hosts_store and confined:
        return host_store(*address, timeout)

    def is_listening() -> bool | None:
        with suppress(OSError), socket.create_connection(address, min(timeout, _HANDSHAKE)):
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
    store: dist.Store,
    placement: Placement,
    greeting: Any,
    timeout: float,
    sent: SentLog | None = None,
) -> Meeting:
    """A greeting is any JSON."""
    nonce, log = secrets.token_hex(8), sent or SentLog()
    if placement.rank == 0:
        store.set(_CALL, f"elmix/{nonce}")
    call = ""
    sign: bytes | None = None  # rank 0's at first sight, in a run that takes ranks back

    def answers() -> list[str]:
        return [f"{call}/answer/{rank}" for rank in range(placement.size)]

    def answer() -> None:
        nonlocal sign
        attempt, text, sign = dist.PrefixStore(call, store), json.dumps([nonce, greeting]), None
        log.stored("greeting", text)
        if store.compare_set(answers()[placement.rank], "", text).decode() == text:
            return
        if attempt.check([ROSTER]):
            sign = attempt.get(sign_key(0))
        else:  # end whoever may still be waiting for our predecessor
            gone = Failure(f"rank {placement.rank} was lost and has been started again")
            report(attempt, log, gone, absent=(placement.rank,))

    def may_return() -> bool:
        attempt = dist.PrefixStore(call, store)
        is_alive = sign is not None and attempt.get(sign_key(0)) != sign
        return is_alive and not attempt.check([FAILURE]) and not Roster.read(attempt).over

    def all_answers() -> list[Any] | None:
        nonlocal call
        if not store.check([_CALL]):
            return None
        if (latest := store.get(_CALL).decode()) != call:
            call = latest
            answer()
        if placement.rank == 0 and store.check(answers()):
            store.set(f"{call}/answers", f"[{b','.join(store.multi_get(answers())).decode()}]")
        if not store.check([f"{call}/answers"]):
            return None
        entries = json.loads(store.get(f"{call}/answers"))
        if len(entries) != placement.size and may_return():
            raise InputError(
                f"the run has {len(entries)} ranks, not {placement.size}: start this one as before"
            )
        is_listed = any(process == nonce for process, _ in entries)
        return entries if is_listed or may_return() else None

    entries = _poll(all_answers, timeout)
    if entries is None:
        absent = [rank for rank, key in enumerate(answers()) if call and not store.check([key])]
        raise _never_arrived(absent or [0], timeout)
    return Meeting(call, [each for _, each in entries], [process for process, _ in entries], nonce)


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
