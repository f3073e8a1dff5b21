"""Where this process stands among the ranks, as its launcher told it. No torch is needed."""

import ipaddress
import json
import os
import secrets
import signal
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from elmix.core.failures import Failure
from elmix.errors import InputError

SHOWN = "elmix-shown"  # the file that says a rank of this machine has explained a failure


@dataclass(frozen=True)
class Launch:
    """One command of the user's. It stays the same when torchrun restarts the ranks."""

    started: str  # local time, in ISO form
    token: str

    @classmethod
    def new(cls) -> "Launch":
        return cls(datetime.now().isoformat(), secrets.token_hex(8))


@dataclass(frozen=True)
class Placement:
    rank: int
    size: int
    local_rank: int
    local_size: int
    host: str  # of the store through which the ranks meet
    port: int
    hosts_store: bool  # as opposed to torchrun, or another rank
    scratch: Path | None  # torchrun's folder for this machine's ranks, emptied at each restart

    @classmethod
    def from_environment(cls) -> "Placement | None":
        """None unless this process is a rank."""
        env = os.environ
        if "RANK" not in env or "WORLD_SIZE" not in env:
            return None
        try:
            rank, size = int(env["RANK"]), int(env["WORLD_SIZE"])
            error_file = env.get("TORCHELASTIC_ERROR_FILE")
            return cls(
                rank=rank,
                size=size,
                local_rank=int(env.get("LOCAL_RANK", 0)),
                local_size=int(env.get("LOCAL_WORLD_SIZE", 1)),
                host=env["MASTER_ADDR"],
                port=int(env["MASTER_PORT"]),
                hosts_store=rank == 0 and env.get("TORCHELASTIC_USE_AGENT_STORE") != "True",
                scratch=Path(error_file).parent.parent if error_file else None,
            )
        except (KeyError, ValueError) as error:
            raise InputError(
                f"RANK and WORLD_SIZE are set, but the rest of torchrun's environment is not"
                f" usable ({error}): start the ranks with torchrun, or unset those two"
            ) from None

    @property
    def one_machine(self) -> bool:
        return self.local_size == self.size

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def recall_launch(self) -> Launch | None:
        """What the ranks before a restart left with this machine's torchrun."""
        if self.scratch is not None:
            with suppress(OSError, ValueError):
                return Launch(*json.loads((self.scratch.parent / "elmix-launch").read_text()))
        return None

    def remember_launch(self, launch: Launch) -> None:
        if self.scratch is not None and self.local_rank == 0 and self.recall_launch() != launch:
            with suppress(OSError):
                text = json.dumps([launch.started, launch.token])
                (self.scratch.parent / "elmix-launch").write_text(text)

    def show_once(self, failure: Failure) -> None:
        """Show the failure, unless a rank of this machine has already shown one."""
        from filelock import FileLock

        if self.scratch is not None:
            with suppress(OSError), FileLock(self.scratch / "elmix-shown.lock", timeout=2):
                if not (self.scratch / SHOWN).exists():
                    (self.scratch / SHOWN).touch()
                    failure.show()
                return
        failure.show()

    def register_process(self) -> None:
        if self.scratch is not None:
            with suppress(OSError):
                (self.scratch / f"elmix-pid-{self.rank}").write_text(str(os.getpid()))

    def kill_neighbour(self, rank: int) -> None:
        """End a stuck rank of this machine, for which torchrun would wait half a minute."""
        if self.scratch is not None and rank != self.rank:
            with suppress(OSError, ValueError):
                os.kill(int((self.scratch / f"elmix-pid-{rank}").read_text()), signal.SIGKILL)


def can_abort() -> bool:
    """Whether a collective can be broken off. Outside Linux, gloo uses libuv, which cannot."""
    return sys.platform == "linux" and os.environ.get("GLOO_DEVICE_TRANSPORT") != "UV"


def loopback_interface() -> str:
    return "lo" if "lo" in (name for _, name in socket.if_nameindex()) else "lo0"
