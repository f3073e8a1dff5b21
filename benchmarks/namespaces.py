"""What the tunnel's proof and benchmark share: a small internet made of network namespaces.

They need root, and Debian's wireguard-go, wireguard-tools, nftables, iproute2, iputils-ping,
procps and tcpdump.
"""

import fcntl
import json
import multiprocessing
import os
import random
import select
import shlex
import shutil
import struct
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

TUNNEL = shlex.quote(str(Path(__file__).resolve().parents[1] / "launch" / "tunnel.py"))
SITES = ["north-clinic", "south-clinic", "west-clinic", "east-clinic"]
PORT = 51820
HOME = Path("/run/machines")

# The runs that docs/organisations.md gives: the fit, and the one that mixes models.
FIT = "data --target outcome min_sites=3"
SETTINGS = (
    "data=table data.path=data data.target=outcome principal=heldout"
    " heldout_at=sites dedicated_principal=true min_sites=2"
)
MAKE_KEY = "umask 077; wg genkey | tee /etc/wireguard/elmix.key | wg pubkey"

_FIREWALL = """
table inet outside {{
    chain input {{
        type filter hook input priority 0
        iifname "eth0" ct state established accept
        {opening}
        iifname "eth0" drop
    }}
}}"""


def isolate(seconds: int, *tools: str) -> None:
    """Run this script again with a network, mounts and process numbers of its own.

    That network has no route out. When the script ends, for any reason or after `seconds`, the
    kernel ends every process that it started and drops every file and interface that it made.
    """
    if Path("/proc/1/comm").read_text() == "timeout\n" and os.getenv("ELMIX_ISOLATED"):
        subprocess.run(["mount", "-t", "tmpfs", "run", "/run"], check=True)
        shell("ip link add internet type bridge; ip link set internet up")
        return
    needed = ["wireguard-go", "wg-quick", "nft", "ip", "ping", "unshare", "setpriv", *tools]
    if missing := [tool for tool in needed if not shutil.which(tool)]:
        sys.exit(f"error: {', '.join(missing)} not found; {__file__} lists the packages")
    if os.geteuid():
        sys.exit("error: only root can make network namespaces")
    own = "setpriv --pdeathsig KILL unshare --net --pid --mount-proc --kill-child"
    command = [*own.split(), "timeout", "--foreground", "--verbose", str(seconds), sys.executable]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "OMP_NUM_THREADS": "1", "ELMIX_ISOLATED": "1"}
    sys.exit(subprocess.call([*command, *sys.argv], env=environment))


def shell(script: str, *enter: str) -> str:
    """The script's output. It goes to a file, because daemons would hold a pipe open."""
    with Path("/run/output").open("w+") as output:
        code = subprocess.call(
            [*enter, "bash", "-eo", "pipefail", "-c", script],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
        output.seek(0)
        text = output.read()
    Path("/run/output").unlink()
    if code:
        raise RuntimeError(f"`{script}` failed:\n{text}")
    return text.strip()


class Machine:
    """A network namespace with its own folder, /etc/wireguard and link to the internet."""

    def __init__(self, name: str, number: int) -> None:
        self.name, self.address, self.link = name, f"192.0.2.{number}", f"link{number}"
        self.home = HOME / name
        self.home.mkdir(parents=True)
        holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", "echo; exec sleep infinity"],
            stdout=subprocess.PIPE,
        )
        assert holder.stdout and holder.stdout.readline()  # it now has its namespaces
        self._enter = ["nsenter", "-t", str(holder.pid), "-n", "-m", f"--wd={self.home}"]
        shell(f"""ip link add {self.link} type veth peer name eth0 netns {holder.pid}
            ip link set {self.link} master internet up""")
        self.run(f"""mount -t tmpfs -o mode=700 keys /etc/wireguard
            mkdir -p /run/wireguard; mount -t tmpfs sockets /run/wireguard
            ip link set lo up; ip address add {self.address}/24 dev eth0; ip link set eth0 up""")
        self.public_key = self.run(MAKE_KEY)

    def run(self, script: str) -> str:
        return shell(script, *self._enter)

    def succeeds(self, script: str) -> bool:
        return self.run(f"if {{ {script}; }} &>/dev/null; then echo yes; fi") == "yes"

    def start(self, command: str, log: str) -> subprocess.Popen[bytes]:
        with (self.home / log).open("a") as output:
            return subprocess.Popen(
                [*self._enter, "bash", "-c", f"exec {command}"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    def close_ports(self, but_udp: int | None = None) -> None:
        """From outside, let in only the answers to what this machine has sent."""
        opening = f"udp dport {but_udp} accept" if but_udp else ""
        self.run(f"nft {shlex.quote(_FIREWALL.format(opening=opening))}")

    def join(self, members: str, name: str | None = None) -> None:
        (self.home / "members.txt").write_text(members)
        self.run(f"{TUNNEL} settings members.txt {name or self.name}; wg-quick up elmix")
        if members.startswith(f"{self.name} "):
            self.run("sysctl net.ipv4.conf.elmix.forwarding=1")

    def launch(
        self, command: str, run_dir: str, settings: str, name: str | None = None
    ) -> subprocess.Popen[bytes]:
        """`command` is fit or train."""
        line = f"{TUNNEL} {command} members.txt {name or self.name} {run_dir} {settings}"
        return self.start(line, "train.log")

    def log(self) -> str:
        return (self.home / "train.log").read_text()

    def rounds(self, run_dir: str) -> list[dict]:
        return self.lines(f"{run_dir}/metrics.jsonl")

    def lines(self, name: str) -> list[dict]:
        path = self.home / name
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]


def federation(count: int = len(SITES)) -> tuple[Machine, list[Machine], str]:
    """A coordinator with no data and one open port, sites with none, and their list."""
    names = ["hub", *SITES[:count]]
    hub, *sites = (Machine(name, number) for number, name in enumerate(names, start=1))
    hub.close_ports(but_udp=PORT)
    members = f"hub {hub.public_key} {hub.address}:{PORT}\n"
    for site in sites:
        site.close_ports()
        members += f"{site.name} {site.public_key}\n"
        _write_rows(site.home / "data" / f"{site.name}.csv")
    return hub, sites, members


def _write_rows(path: Path, rows: int = 400) -> None:
    draw = random.Random(path.name)
    offset = draw.gauss(0, 0.3)
    lines = ["age,weight,dose,outcome"]
    for _ in range(rows):
        age, weight, dose = draw.gauss(60, 10), draw.gauss(75, 12), draw.uniform(0, 4)
        outcome = offset + age / 10 - weight / 20 + abs(dose - 2) + draw.gauss(0, 0.2)
        lines.append(f"{age:.1f},{weight:.1f},{dose:.2f},{outcome:.3f}")
    path.parent.mkdir()
    path.write_text("\n".join(lines) + "\n")


def wait_for(condition: Callable[[], object], running: dict[Machine, subprocess.Popen]) -> None:
    """Fails if one of those ranks ends first. `isolate` bounds the wait."""
    while not condition():
        for machine, rank in running.items():
            if rank.poll() is not None and not condition():
                sys.exit(f"{machine.name} ended with code {rank.returncode}:\n{machine.log()}")
        time.sleep(0.01)


class Delay:
    """Delays a machine's link, by half of `round_trip_ms` each way.

    Not every kernel has netem, and vde's wirefilter drops part of a burst, which TCP then takes
    round trips to make good.
    """

    def __init__(self, machine: Machine, round_trip_ms: float) -> None:
        self.round_trip_ms = multiprocessing.RawValue("d", round_trip_ms)
        near, far = _tap("near"), _tap("far")
        shell(f"""ip link add local type bridge; ip link set local up
            ip link set {machine.link} master local
            ip link set near txqueuelen 10000 master local up
            ip link set far txqueuelen 10000 master internet up""")
        fork = multiprocessing.get_context("fork")
        for ends in ((near, far), (far, near)):
            fork.Process(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source: int, sink: int) -> None:
        waiting: deque[tuple[float, bytes]] = deque()
        while True:
            patience = max(waiting[0][0] - time.monotonic(), 0) if waiting else None
            if select.select([source], [], [], patience)[0]:
                due = time.monotonic() + self.round_trip_ms.value / 2000
                waiting.append((due, os.read(source, 65536)))
            while waiting and waiting[0][0] <= time.monotonic():
                os.write(sink, waiting.popleft()[1])


def _tap(name: str) -> int:
    """A new interface, whose Ethernet frames are read from and written to this descriptor."""
    tunsetiff, iff_tap, iff_no_pi = 0x400454CA, 0x2, 0x1000  # from linux/if_tun.h
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, tunsetiff, struct.pack("16sH22x", name.encode(), iff_tap | iff_no_pi))
    return descriptor
