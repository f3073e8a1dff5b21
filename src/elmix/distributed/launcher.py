"""Starts ranks on this machine, listening on loopback only, and restarts those that die.

They get torchrun's environment. torchrun itself would also restart a run whose input is bad, and
cannot let one rank outlive another, as `min_sites` needs.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

from elmix.config.schema import Config
from elmix.core.cores import thread_limits
from elmix.core.failures import BAD_INPUT, DIVERGED, FAILED, STOPPED, Failure, Reported, Stopped
from elmix.distributed.placement import SHOWN, Launch, loopback_interface
from elmix.distributed.rendezvous import host_store
from elmix.distributed.session import LAUNCH_KEY
from elmix.distributed.signals import handling_stop_signals
from elmix.distributed.watchdog import GRACE
from elmix.errors import ElmixError

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
_BEYOND_A_RESTART = (BAD_INPUT, DIVERGED, *STOPPED)
_PATIENCE = 30.0  # the fewest seconds that ranks get to save, or to say why they end


def launch_ranks(arguments: list[str], config: Config, launch: Launch) -> None:
    """Run `python *arguments` as `launch.nproc` ranks, and again if the run dies."""
    for restart in range(1, config.launch.max_restarts + 1):
        try:
            return _attempt(arguments, config, launch)
        except ElmixError as error:
            failure = Failure.of(error)
            if failure.code in _BEYOND_A_RESTART:
                raise
            failure.show()
        log.warning("restarting the ranks (%d of %d)", restart, config.launch.max_restarts)
    return _attempt(arguments, config, launch)


def _attempt(arguments: list[str], config: Config, launch: Launch) -> None:
    store = host_store(_LOOPBACK, 0, config.timeout.startup)
    store.set(LAUNCH_KEY, json.dumps(astuple(launch)))
    with tempfile.TemporaryDirectory(prefix="elmix-") as scratch:
        _Supervisor(arguments, config, store.port, Path(scratch, "ranks")).run()


class _Supervisor:
    """One meeting of the ranks. With `min_sites`, it lasts as long as rank 0 does."""

    def __init__(self, arguments: list[str], config: Config, port: int, scratch: Path) -> None:
        self._arguments, self._config, self._port, self._scratch = arguments, config, port, scratch
        self._size = config.launch.nproc
        self._needed = self._size if config.min_sites is None else 1  # the first ranks
        self._ranks: list[subprocess.Popen[bytes]] = []
        self._restarts = [0] * self._size
        self._signal, self._deadline = 0, float("inf")
        scratch.mkdir()

    def run(self) -> None:
        with handling_stop_signals(self._pass_on):
            try:
                self._ranks.extend(self._start(r) for r in range(self._size) if not self._signal)
                failed = self._watch()
            finally:
                self._end()
        if self._needed < self._size and self._ranks and self._ranks[0].returncode == 0:
            return  # it has finished, whatever became of the others
        is_explained = (self._scratch / SHOWN).exists()
        if self._signal:
            raise Reported(128 + self._signal) if is_explained else Stopped("stopped", self._signal)
        if failed and is_explained:
            raise Reported(max(FAILED, *failed.values()))
        for rank, code in failed.items():
            if code < 0:
                raise ElmixError(f"rank {rank} was ended by {signal.Signals(-code).name}")
            raise ElmixError(f"rank {rank} exited with code {code}")

    def _start(self, rank: int) -> subprocess.Popen[bytes]:
        place = {
            "RANK": rank,
            "LOCAL_RANK": rank,
            "WORLD_SIZE": self._size,
            "LOCAL_WORLD_SIZE": self._size,
            "MASTER_ADDR": _LOOPBACK,
            "MASTER_PORT": self._port,
            "GLOO_SOCKET_IFNAME": loopback_interface(),
            "NCCL_SOCKET_IFNAME": loopback_interface(),
            "TORCH_NCCL_ASYNC_ERROR_HANDLING": os.getenv("TORCH_NCCL_ASYNC_ERROR_HANDLING", "1"),
            "TORCHELASTIC_USE_AGENT_STORE": True,
            "TORCHELASTIC_ERROR_FILE": self._scratch / str(rank) / "error.json",
            **thread_limits(self._size),
        }
        environment = os.environ | {name: str(value) for name, value in place.items()}
        # In a session of its own, or Ctrl-C would reach it twice.
        command = [sys.executable, "-u", *self._arguments]
        return subprocess.Popen(command, env=environment, start_new_session=True)

    def _pass_on(self, number: int, frame: object) -> None:
        patience = max(_PATIENCE, self._config.timeout.stall)
        self._signal, self._deadline = number, min(self._deadline, time.monotonic() + patience)
        for process in self._ranks:  # rank 0 first, so that the others do not leave before it stops
            process.send_signal(number)

    def _watch(self) -> dict[int, int]:
        """Until the needed ranks have ended. Returns the exit codes of those that failed first."""
        failed: dict[int, int] = {}
        while len(self._ranks) == self._size and time.monotonic() < self._deadline:
            codes = [process.poll() for process in self._ranks]
            needed = codes[: self._needed]
            if any(needed) and not (failed or self._signal):
                failed = {rank: code for rank, code in enumerate(needed) if code}
                self._deadline = time.monotonic() + _PATIENCE
                for process in self._ranks[: self._needed]:
                    process.terminate()
            if None not in needed:
                break
            for rank in range(self._needed, self._size):
                if codes[rank] and codes[rank] not in _BEYOND_A_RESTART:
                    self._restart(rank)
            time.sleep(0.05)
        return failed

    def _restart(self, rank: int) -> None:
        most = self._config.launch.max_restarts
        if self._restarts[rank] < most and not (self._signal or (self._scratch / SHOWN).exists()):
            self._restarts[rank] += 1
            log.warning("restarting rank %d (%d of %d)", rank, self._restarts[rank], most)
            self._ranks[rank] = self._start(rank)

    def _end(self) -> None:
        deadline = time.monotonic() + GRACE
        for process in self._ranks:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline - time.monotonic()))
            process.kill()
            process.wait()
