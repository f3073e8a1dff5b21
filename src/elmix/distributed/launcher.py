"""Starts ranks on this machine with torchrun's engine, listening on loopback only."""

import json
import logging
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path

from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs
from torch.distributed.elastic.multiprocessing.api import SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
from torch.distributed.launcher.api import LaunchConfig, elastic_launch

from elmix.config.schema import Config
from elmix.core.cores import share_cores
from elmix.core.failures import Failure
from elmix.distributed.placement import Launch, loopback_interface
from elmix.distributed.rendezvous import host_store
from elmix.distributed.session import LAUNCH_KEY
from elmix.distributed.signals import stop_signals
from elmix.distributed.supervisor import BEYOND_A_RESTART, failed, patience, stopped, supervise
from elmix.errors import ElmixError

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"


def launch_ranks(arguments: list[str], config: Config, launch: Launch) -> None:
    """Run `python *arguments` as `launch.nproc` ranks, and again if one of them dies."""
    # torchrun's own restarts would also repeat a run whose input is bad.
    for restart in range(1, config.launch.max_restarts + 1):
        try:
            return _attempt(arguments, config, launch)
        except ElmixError as error:
            failure = Failure.of(error)
            if failure.code in BEYOND_A_RESTART:
                raise
            failure.show()
        log.warning("restarting the ranks (%d of %d)", restart, config.launch.max_restarts)
    return _attempt(arguments, config, launch)


def _attempt(arguments: list[str], config: Config, launch: Launch) -> None:
    # The engine shares a store that already listens on its port, instead of opening its own.
    store = host_store(_LOOPBACK, 0, config.timeout.startup)
    store.set(LAUNCH_KEY, json.dumps(astuple(launch)))
    with tempfile.TemporaryDirectory(prefix="elmix-") as scratch, _engine(config.launch.nproc):
        if config.min_sites is not None and config.launch.nproc > 1:
            return supervise(arguments, config, (_LOOPBACK, store.port), Path(scratch))
        engine = LaunchConfig(
            min_nodes=1,
            max_nodes=1,
            nproc_per_node=config.launch.nproc,
            run_id=launch.token,
            rdzv_backend="static",
            rdzv_endpoint=f"{_LOOPBACK}:{store.port}",
            rdzv_configs={"rank": 0},
            local_addr=_LOOPBACK,
            max_restarts=0,
            logs_specs=DefaultLogsSpecs(log_dir=scratch),
        )
        # Set afterwards, because an older torch has no such arguments.
        engine.signals_to_handle = ",".join(number.name for number in stop_signals())
        engine.shutdown_timeout = patience(config)
        try:
            elastic_launch(engine, sys.executable)(*arguments)
        except SignalException as error:
            raise stopped(error.sigval, Path(scratch)) from None
        except ChildFailedError as error:
            codes = {rank: failure.exitcode for rank, failure in error.failures.items()}
            raise failed(codes, Path(scratch)) from None


@contextmanager
def _engine(ranks: int) -> Iterator[None]:
    """The ranks' environment, and afterwards the signal handlers that the engine took over."""
    # What it logs about a failed rank only repeats, at length, what the rank has said.
    chatter = logging.getLogger("torch.distributed.elastic")
    chatter.handlers, chatter.propagate = [logging.NullHandler()], False
    environment = dict(os.environ)
    handlers = {number: signal.getsignal(number) for number in stop_signals()}
    share_cores(ranks)
    os.environ["GLOO_SOCKET_IFNAME"] = os.environ["NCCL_SOCKET_IFNAME"] = loopback_interface()
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(environment)
        for number, handler in handlers.items():
            signal.signal(number, handler)
