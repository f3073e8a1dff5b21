"""Follows docs/organisations.md in network namespaces, and checks what that page says.

    sudo .venv/bin/python benchmarks/check_tunnel.py

namespaces.py lists what it needs. It takes a few minutes, and leaves nothing behind.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

from namespaces import FIT, PORT, SITES, Delay, Machine, federation, isolate, shell, wait_for

RUN_DIR = "runs/first"
# Long enough to lose a site and get it back, and quick to notice the loss.
ROUNDS = 150
SETTINGS = f"{FIT} rounds={ROUNDS} agent.shared_steps=3 model.width=32 timeout.stall=15"
OUTSIDE, INSIDE = Path("/run/outside.pcap"), Path("/run/inside.pcap")
CAPTURE = "tcpdump -n -U -B 65536 -Z root"


def check(holds: object, claim: str) -> None:
    print(f"{'ok' if holds else 'FAILED'}: {claim}", flush=True)
    if not holds:
        sys.exit(1)


def listening(machine: Machine) -> list[str]:
    return [line.split()[3] for line in machine.run("ss -Hltn").splitlines()]


def connects(machine: Machine, address: str) -> bool:
    return machine.succeeds(f"timeout 3 bash -c ': </dev/tcp/{address}/29500'")


def check_stranger(stranger: Machine, hub: Machine, site: Machine, members: str) -> None:
    """While the coordinator waits for `site`, a machine with a key of its own asks in its name."""
    check(connects(site, "10.83.0.1"), "a listed site reaches the coordinator's store")
    stranger.join(members.replace(site.public_key, stranger.public_key), site.name)
    code = stranger.launch("fit", RUN_DIR, f"{SETTINGS} timeout.startup=10", site.name).wait()
    _, sent_back, sent = stranger.run("wg show elmix transfer").split()
    check(
        code and "rank 0 did not arrive" in stranger.log() and int(sent) and not int(sent_back),
        f"a machine without a listed key cannot join: it sent {sent} bytes and got {sent_back}",
    )
    # The tunnel's own settings must be enough, so the coordinator's firewall lets this one in.
    hub.run(f"nft insert rule inet outside input ip saddr {stranger.address} accept")
    stranger.run(f"wg-quick down elmix; ip route add 10.83.0.0/24 via {hub.address}")
    check(
        stranger.succeeds(f"ping -c 1 -w 5 {hub.address}")
        and not connects(stranger, hub.address)
        and not connects(stranger, "10.83.0.1"),
        "nor can it reach the store around the tunnel, as a neighbour inside the firewall",
    )


def check_relay(neighbour: Machine, hub: Machine, site: Machine) -> None:
    """A site asks the coordinator to pass its packets on to a machine outside the tunnel."""
    allow = f"wg set elmix peer {hub.public_key} allowed-ips 10.83.0.0/24"
    site.run(f"{allow},{neighbour.address}; ip route add {neighbour.address} dev elmix")
    site.succeeds(f"ping -c 2 -w 2 {neighbour.address}")
    site.run(f"{allow}; ip route del {neighbour.address}")
    arrived = int(neighbour.run("nstat -asz IcmpInEchos").split()[2])
    check(not arrived, "the coordinator does not relay a site into its own network")


def check_ports(hub: Machine, sites: list[Machine]) -> None:
    for number, machine in enumerate((hub, *sites), start=1):
        ports = listening(machine)
        udp = machine.run("ss -Hlunp").splitlines()
        check(
            ports
            and all(port.startswith(f"10.83.0.{number}:") for port in ports)
            and all('"wireguard-go"' in line for line in udp),
            f"besides WireGuard, {machine.name} listens only on {', '.join(ports)}",
        )
    check(
        not any(hub.succeeds(f"ping -c 1 -w 1 {site.address}") for site in sites),
        "the sites accept nothing from outside",
    )


def check_cut(hub: Machine, site: Machine, ranks: dict[Machine, subprocess.Popen]) -> None:
    def is_absent() -> bool:
        return site.name in hub.rounds(RUN_DIR)[-1]["absent"]

    shell(f"ip link set {site.link} nomaster")  # as when a line is cut, nobody is told
    wait_for(lambda: sum(bool(line["absent"]) for line in hub.rounds(RUN_DIR)) >= 10, ranks)
    check(is_absent(), f"{site.name} is cut off, and the others go on without it")
    shell(f"ip link set {site.link} master internet")
    wait_for(lambda: not is_absent(), ranks)
    missed = [line["round"] for line in hub.rounds(RUN_DIR) if line["absent"]]
    check(
        hub.rounds(RUN_DIR)[-1]["train_loss"][site.name] is not None,
        f"it comes back by itself and trains again, after rounds {missed[0]} to {missed[-1]}",
    )


def check_result(hub: Machine, sites: list[Machine]) -> None:
    summary = json.loads((hub.home / RUN_DIR / "summary.json").read_text())
    errors = {name: round(site["test"], 3) for name, site in summary["sites"].items()}
    # The outcome's variance is about 1.7.
    check(
        summary["rounds"] == ROUNDS and list(errors) == SITES and max(errors.values()) < 0.3,
        f"training finishes, with test errors of {errors}",
    )
    models = [site.home / RUN_DIR / "models" / f"{site.name}.safetensors" for site in sites]
    check(all(path.exists() for path in models), "each site has its own model")


def check_masks(hub: Machine, sites: list[Machine]) -> None:
    """The last site was cut off for a while."""
    *present, absent = (re.findall(r"fingerprint is (\S+)", each.log()) for each in (hub, *sites))
    check(
        all(shown == present[0] for shown in present) and set() < set(absent) < set(present[0]),
        f"all who are present print the same fingerprints: {', '.join(present[0])}",
    )
    for site in sites:
        sums = [line for line in sent_by(site) if line["what"].startswith("sum of")]
        check(
            len(sums) > ROUNDS and all(line["masked"] for line in sums),
            f"{site.name} has a record of {len(sums)} shares of sums, all masked",
        )


def sent_by(site: Machine) -> list[dict]:
    return [line for line in site.lines(f"{RUN_DIR}/sent.jsonl") if "what" in line]


def check_captures(hub: Machine, sites: list[Machine], stranger: Machine) -> None:
    outside, inside = OUTSIDE.read_bytes(), INSIDE.read_bytes()
    keys = [
        bytes.fromhex(line["value"]["PublicKey"]["key"]["hex"])
        for site in sites
        for line in sent_by(site)
        if line["what"] == "PublicKey"
    ]
    names = [name.encode() for name in SITES]
    for what, needles in (("site names", names), ("public keys of masks", keys)):
        within, without = (sum(each in data for each in needles) for data in (inside, outside))
        check(
            within > 0.9 * len(needles) and not without and len(outside) > len(inside) / 2,
            f"of {len(needles)} {what}, a capture shows {within} inside the tunnel and"
            f" {without} in the {len(outside) / 1e6:.0f} MB outside it",
        )
    wireguard = f"udp port {PORT} and host {hub.address}"
    excused = f"icmp or igmp or host {stranger.address}"  # this script's probes, and its bridges
    rest = f"(ip or tcp or udp) and not (({wireguard}) or {excused})"
    print(other := shell(f"tcpdump -c 5 -nr {OUTSIDE} '{rest}' 2>/dev/null"), end="")
    check(not other, "the machines exchange only WireGuard, through the coordinator's port")


def main() -> None:
    isolate(3600, "tcpdump", "ss", "sysctl")  # a crowded machine takes over 20 minutes
    hub, sites, members = federation()
    stranger = Machine("stranger", 9)
    Delay(hub, 40)
    captures = [
        subprocess.Popen(f"{CAPTURE} -i internet -w {OUTSIDE}".split(), stderr=subprocess.DEVNULL)
    ]
    wait_for(OUTSIDE.exists, {})
    for machine in (hub, *sites):
        machine.join(members)
    captures.append(hub.start(f"{CAPTURE} -i elmix -w {INSIDE}", "capture.log"))
    wait_for(INSIDE.exists, {})

    ranks = {hub: hub.launch("fit", RUN_DIR, SETTINGS)}
    wait_for(lambda: listening(hub), ranks)
    check_stranger(stranger, hub, sites[-1], members)
    check_relay(stranger, hub, sites[-1])
    ranks |= {site: site.launch("fit", RUN_DIR, SETTINGS) for site in sites}
    wait_for(lambda: len(hub.rounds(RUN_DIR)) >= 10, ranks)
    check_ports(hub, sites)
    check_cut(hub, sites[-1], ranks)
    check_ports(hub, sites)  # the ranks have formed a new group since
    for machine, rank in ranks.items():
        if rank.wait():
            sys.exit(machine.log())
    check_result(hub, sites)
    check_masks(hub, sites)

    for capture in captures:
        capture.terminate()
        capture.wait()
    check_captures(hub, sites, stranger)


if __name__ == "__main__":
    main()
