"""The life of a process group: meeting, choosing devices, being watched, and parting."""

import json
import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any, NoReturn

import torch
import torch.distributed as dist

from elmix.config.schema import Config
from elmix.core.failures import WITHHELD, Failure, Stopped
from elmix.core.heartbeat import heartbeat
from elmix.distributed.delay import Delay
from elmix.distributed.devices import CPU, Devices, Offer, choose_devices, lone_device
from elmix.distributed.follower import Follower
from elmix.distributed.group import Disconnected, Group
from elmix.distributed.leader import Leader
from elmix.distributed.placement import Launch, Placement, loopback_interface
from elmix.distributed.relay import wants_relay
from elmix.distributed.rendezvous import open_store, rendezvous, second_client
from elmix.distributed.sent import SentLog
from elmix.distributed.transport import NEVER, forming_a_group
from elmix.distributed.watchdog import Limit, Watchdog
from elmix.errors import ElmixError, Refused

LAUNCH_KEY = "elmix/launch"

# Seconds for rank 0 to speak first: of an error that all ranks raise, it has the fullest account.
_HEAD_START = 1.0


@dataclass(frozen=True)
class Session:
    group: Group
    launch: Launch
    watchdog: Watchdog
    placement: Placement | None = None  # None for a process that no launcher started
    members: Leader | Follower | None = None  # of use once a job with min_sites opens it
    attempt: str = ""  # names this meeting of the ranks
    returning: bool = False  # to a run that has gone on without this rank
    # What a rank does once it has parted from the others, who learn nothing of how that goes.
    afterwards: list[Callable[[], object]] = field(default_factory=list)


def startup_limit(config: Config) -> Limit:
    return Limit("timeout.startup", config.timeout.startup)


@contextmanager
def lone_session(config: Config, launch: Launch) -> Iterator[Session]:
    device = lone_device(config.device)
    with closing(Watchdog(startup_limit(config))) as watchdog:
        yield Session(Group(None, device), launch, watchdog)


@contextmanager
def rank_session(placement: Placement, config: Config) -> Iterator[Session]:
    """An error inside ends every rank, with one message on each machine."""
    if placement.rank > 0:
        logging.getLogger("elmix").setLevel(logging.WARNING)
    sent = SentLog(placement.rank, placement.size, config.privacy.totals_only, config.run_dir)
    delay = Delay()
    try:
        store = open_store(placement, config.timeout.startup)
        greeting = _greeting(store, placement, config, delay)
        meeting = rendezvous(store, placement, greeting, config.timeout.startup, sent)
    except (ElmixError, dist.DistError, OSError) as error:
        sent.keep()
        if isinstance(error, ElmixError):
            raise
        raise ElmixError(
            f"the ranks cannot meet at {placement.host}:{placement.port}:"
            f" {str(error).splitlines()[0]}"
        ) from error
    prefix, greetings, processes, process = meeting
    returning, attempt = process not in processes, dist.PrefixStore(prefix, store)
    new_client = partial(second_client, store, prefix)
    delay.others = max(each["delay"] for each in greetings)
    watchdog = Watchdog(startup_limit(config), placement, new_client(), returning, sent, delay)
    afterwards: list[Callable[[], object]] = []
    group = Group()
    try:
        launch = Launch(*min(greetings, key=lambda each: each["is_new"])["launch"])
        store.set(LAUNCH_KEY, json.dumps(astuple(launch)))
        placement.remember_launch(launch)
        offers = [Offer(*each["offer"]) for each in greetings]
        devices = choose_devices(offers, placement.rank, placement.local_rank)
        if devices.compute != CPU:
            torch.get_device_module(devices.compute).set_device(devices.compute)
        if placement.one_machine or all(each["on_loopback"] for each in greetings):
            for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
                os.environ.setdefault(name, loopback_interface())
        if returning:
            group = Group.unconnected(placement.rank, placement.size, devices.compute)
        else:
            group = _make_group(attempt, placement, devices)
        group.spans_machines, group.sent = not placement.one_machine, sent
        side = Follower if placement.rank else Leader
        members = side(attempt, new_client, group, watchdog, processes, process)
        yield Session(group, launch, watchdog, placement, members, prefix, returning, afterwards)
        if not members.is_open:
            group.all_gather(None)
    except Exception as error:
        _end_all_ranks(error, placement, watchdog, config.privacy.totals_only, bool(group.guard))
    watchdog.close()
    if members.is_open:
        members.close()
        if placement.rank == 0:
            nodes = {greetings[rank]["node"] for rank in group.present}
            _open_exit_barrier(store, nodes, watchdog.grace)
    sent.close()
    if dist.is_initialized():
        dist.destroy_process_group()
    for work in afterwards:
        work()


def _open_exit_barrier(store: dist.Store, nodes: set[str | None], grace: float) -> None:
    """Each machine's torchrun would wait five minutes at the end for those that are absent."""
    if (run_id := os.environ.get("TORCHELASTIC_RUN_ID")) is None:
        return
    barrier = dist.PrefixStore(f"{run_id}/torchelastic/agent/terminal_state", store)
    barrier.set("last_member", "")
    # The store ends with this machine's torchrun, so let the others pass first.
    deadline = time.monotonic() + 3 * grace
    while barrier.add("num_members", 0) < len(nodes) - 1 and time.monotonic() < deadline:
        time.sleep(0.05)


def _greeting(
    store: dist.Store, placement: Placement, config: Config, delay: Delay
) -> dict[str, Any]:
    with delay.measuring():
        is_kept = store.check([LAUNCH_KEY])
    # Depending on the rendezvous, a restart keeps the store, or torchrun's folder, or both.
    known = Launch(*json.loads(store.get(LAUNCH_KEY))) if is_kept else None
    known = known or placement.recall_launch()
    # NCCL cannot go on without a lost rank, and has no relay.
    needs_gloo = "min_sites" if config.min_sites else "the relay" if wants_relay() else ""
    return {
        "is_new": known is None,
        "launch": astuple(known or Launch.new()),
        "offer": astuple(Offer.here(config.device, placement.local_size, needs_gloo)),
        "on_loopback": placement.on_loopback,
        "delay": delay.own,
        "node": os.environ.get("GROUP_RANK"),
    }


def _end_all_ranks(
    error: Exception, placement: Placement, watchdog: Watchdog, is_private: bool, is_guarded: bool
) -> NoReturn:
    # torchrun ends the survivors as soon as one rank is gone, which is before we can say why.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if isinstance(error, Stopped):
        watchdog.fail(Failure.of(error))
    is_ours = isinstance(error, ElmixError)
    if is_ours and placement.rank > 0:
        with heartbeat.wait():
            time.sleep(_HEAD_START + watchdog.delay.slack)
    place = "" if is_ours and placement.rank == 0 else f"on {watchdog.describe(placement.rank)}"
    if isinstance(error, Disconnected | dist.DistError):
        watchdog.explain_broken_collective(Failure.of(error, place))
    failure = Failure.of(error, place)
    if is_guarded and not isinstance(error, Refused):
        failure.show()  # even the number of a line, or the type of an error, tells of the rows
        failure = Failure(f"{WITHHELD} [on {watchdog.describe(placement.rank)}]", failure.code)
    elif is_private and failure.trace and not placement.one_machine:
        failure.show()  # another library's message may quote the rows or the parameters
        failure = Failure(f"{type(error).__name__} {place}, whose own terminal has the details")
    watchdog.fail(failure)


def _make_group(store: dist.Store, placement: Placement, devices: Devices) -> Group:
    if placement.size == 1:
        return Group(None, devices.compute)
    try:
        with heartbeat.wait(), forming_a_group(store, NEVER):
            dist.init_process_group(
                devices.backend,
                store=store,
                rank=placement.rank,
                world_size=placement.size,
                timeout=NEVER,
                device_id=None if devices.exchange == CPU else devices.exchange,
            )
    except RuntimeError as error:
        raise Disconnected(str(error)) from error
    return Group(dist.group.WORLD, devices.exchange, devices.compute, placement.one_machine)
