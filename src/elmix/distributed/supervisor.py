"""Ranks on this machine that outlive each other, which those of torchrun's engine cannot."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from elmix.config.schema import Config
from elmix.core.failures import BAD_INPUT, DIVERGED, FAILED, STOPPED, Reported, Stopped
from elmix.distributed.placement import SHOWN
from elmix.distributed.signals import stop_signals
from elmix.distributed.watchdog import GRACE
from elmix.errors import ElmixError

log = logging.getLogger(__name__)

BEYOND_A_RESTART = (BAD_INPUT, DIVERGED, *STOPPED)


def supervise(arguments: list[str], config: Config, store: tuple[str, int], scratch: Path) -> None:
    """Run the ranks until rank 0 ends. Each other is started again up to `launch.max_restarts`."""
    size, most = config.launch.nproc, config.launch.max_restarts
    (scratch / "ranks").mkdir()

    def start(rank: int) -> subprocess.Popen[bytes]:
        place = {
            "RANK": rank,
            "LOCAL_RANK": rank,
            "WORLD_SIZE": size,
            "LOCAL_WORLD_SIZE": size,
            "MASTER_ADDR": store[0],
            "MASTER_PORT": store[1],
            "TORCHELASTIC_USE_AGENT_STORE": True,
            "TORCHELASTIC_ERROR_FILE": scratch / "ranks" / str(rank) / "error.json",
        }
        environment = os.environ | {name: str(value) for name, value in place.items()}
        # In a session of its own, or Ctrl-C would reach it twice.
        command = [sys.executable, "-u", *arguments]
        return subprocess.Popen(command, env=environment, start_new_session=True)

    ranks: list[subprocess.Popen[bytes]] = []
    restarts, received, deadline = [0] * size, 0, float("inf")

    def pass_on(number: int, frame: object) -> None:
        nonlocal received, deadline
        received, deadline = number, min(deadline, time.monotonic() + patience(config))
        for process in ranks:  # rank 0 first, so that the others do not leave before it stops
            process.send_signal(number)

    try:
        for number in stop_signals():
            signal.signal(number, pass_on)
        ranks.extend(start(rank) for rank in range(size) if not received)
        while len(ranks) == size and ranks[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
            is_ending = received or (scratch / "ranks" / SHOWN).exists()
            for rank, code in enumerate(process.poll() for process in ranks):
                may_restart = rank and restarts[rank] < most and not is_ending
                if may_restart and code and code not in BEYOND_A_RESTART:
                    restarts[rank] += 1
                    log.warning("restarting rank %d (%d of %d)", rank, restarts[rank], most)
                    ranks[rank] = start(rank)
    finally:
        _end(ranks)
    if ranks and ranks[0].returncode == 0:
        return
    raise stopped(received, scratch) if received else failed({0: ranks[0].returncode}, scratch)


def _end(ranks: Iterable[subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + GRACE
    for process in ranks:
        with suppress(subprocess.TimeoutExpired):
            process.wait(max(0, deadline - time.monotonic()))
        process.kill()
        process.wait()


def patience(config: Config) -> int:
    """Seconds that the ranks get to save after a stop signal."""
    return max(30, round(config.timeout.stall))


def stopped(signal_number: int, scratch: Path) -> ElmixError:
    if any(scratch.rglob(SHOWN)):
        return Reported(128 + signal_number)
    return Stopped("stopped", signal_number)


def failed(codes: dict[int, int], scratch: Path) -> ElmixError:
    """Names the cause, unless a rank has done so."""
    if any(scratch.rglob(SHOWN)):
        return Reported(max(FAILED, *codes.values()))
    # torchrun's engine ends the survivors with SIGTERM, so any other end is the cause.
    rank = min(codes, key=lambda rank: codes[rank] == -signal.SIGTERM)
    code = codes[rank]
    how = f"was ended by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
    return ElmixError(f"rank {rank} {how}")
