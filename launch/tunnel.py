#!/usr/bin/env python3
"""Train across the internet through WireGuard. Every machine runs both commands itself:

    sudo launch/tunnel.py settings members.txt NAME     # then: sudo wg-quick up elmix
    launch/tunnel.py fit members.txt NAME RUN_DIR PATH --target Y [key=value ...]

The coordinator also runs `sudo sysctl net.ipv4.conf.elmix.forwarding=1` once the tunnel is up.

`fit` runs `elmix fit`, with a coordinator that has no data. To run `elmix train` instead:

    launch/tunnel.py train members.txt NAME RUN_DIR [key=value ...]

All have the same list of members, with a name and a public key on each line. The first is the
coordinator, whose line also says where the sites reach it, and may end with a subnet for the
tunnel to use in place of 10.83.0.0/24:

    hub    PUBLIC_KEY  hub.example.org:51820
    north  PUBLIC_KEY

docs/organisations.md has the whole procedure.
"""

import argparse
import os
import re
import socket
import subprocess
import sys
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

INTERFACE = "elmix"
SUBNET = "10.83.0.0/24"
# wg-quick would guess it from this machine's own link. On a narrower path, the handshake and a
# ping would then pass, but full packets would not.
MTU = 1280
# Not set by a hook: Ubuntu's AppArmor profile denies that, and wg-quick then removes the interface.
FORWARDING = Path(f"/proc/sys/net/ipv4/conf/{INTERFACE}/forwarding")
_FORWARD = f"sudo sysctl net.ipv4.conf.{INTERFACE}.forwarding=1"

# wg-quick runs parts of its settings as root, so nothing that these do not match goes in there.
_NAME = re.compile(r"\w[\w.-]{0,62}")
_KEY = re.compile(r"[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=")  # 32 bytes in base64
_ENDPOINT = re.compile(r"([A-Za-z0-9][A-Za-z0-9.-]*|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})")


class Refusal(Exception):
    """Bad input. The message never quotes a key, which may be a private one by mistake."""


@dataclass(frozen=True)
class Members:
    keys: dict[str, str]  # by name, in the order of the ranks
    host: str  # the coordinator's, outside the tunnel
    port: int
    subnet: IPv4Network

    def rank(self, name: str) -> int:
        if name not in self.keys:
            raise Refusal(f"the list has no {name!r}; its names are {', '.join(self.keys)}")
        return list(self.keys).index(name)

    def address(self, rank: int) -> IPv4Address:
        return self.subnet[rank + 1]


def read_members(path: Path) -> Members:
    try:
        lines = path.read_text(encoding="utf-8-sig").split("\n")
    except UnicodeError:
        raise Refusal(f"{path} is not text in UTF-8") from None
    keys: dict[str, str] = {}
    for number, line in enumerate(lines, start=1):
        if not (fields := line.partition("#")[0].split()):
            continue
        try:
            name, key = _name_and_key(fields, keys)
            if not keys:
                host, port, subnet = _network(fields[2:])
            elif len(fields) > 2:
                raise Refusal("only the coordinator, on the first line, has more after its key")
        except Refusal as error:
            raise Refusal(f"{path}, line {number}: {error}") from None
        keys[name] = key
    if len(keys) < 2:
        raise Refusal(f"{path} must list a coordinator and at least one site")
    if len(keys) > subnet.num_addresses - 2:
        raise Refusal(f"{path}: the subnet {subnet} is too small for {len(keys)} machines")
    return Members(keys, host, port, subnet)


def _name_and_key(fields: list[str], earlier: dict[str, str]) -> tuple[str, str]:
    name, key, *_ = *fields, ""
    if not _NAME.fullmatch(name):
        raise Refusal("a line starts with a name of up to 63 letters, digits, '_', '.' and '-'")
    if not _KEY.fullmatch(key):
        raise Refusal(
            f"after the name {name}, which must be one word, comes its public key: the 44"
            " characters that `wg pubkey` prints"
        )
    if name in earlier:
        raise Refusal(f"{name} is listed twice")
    for other in (other for other in earlier if earlier[other] == key):
        raise Refusal(f"{name} has the same key as {other}; each machine makes its own")
    return name, key


def _network(fields: list[str]) -> tuple[str, int, IPv4Network]:
    endpoint = _ENDPOINT.fullmatch(fields[0]) if len(fields) in (1, 2) else None
    if not endpoint or not 0 < int(endpoint[2]) < 65536:
        raise Refusal(
            "the coordinator comes first, and its key is followed by the HOST:PORT at which the"
            " sites reach it, such as hub.example.org:51820"
        )
    try:
        subnet = IPv4Network(fields[1] if len(fields) == 2 else SUBNET)
    except ValueError:
        subnet = None
    if subnet is None or not subnet.is_private or subnet.is_loopback:
        raise Refusal(f"the subnet must be a private IPv4 one, such as {SUBNET}")
    return endpoint[1], int(endpoint[2]), subnet


def settings(members: Members, name: str) -> str:
    """A file for wg-quick. It holds no secret: the private key is read from elmix.key beside it."""
    rank, subnet = members.rank(name), members.subnet
    # Linux answers for any of its addresses on any interface, so without this rule a neighbour
    # on the local network could reach the ranks with no key.
    rules = {"input": [f'iifname != {{ "%i", "lo" }} ip daddr {subnet} drop']}
    # The coordinator relays between sites, but never between a site and its own network.
    rules["forward"] = ['iifname "%i" oifname != "%i" drop', 'iifname != "%i" oifname "%i" drop']
    lines = [
        f"# {name}, rank {rank}. Written by elmix's launch/tunnel.py.",
        "[Interface]",
        f"Address = {members.address(rank)}/{subnet.prefixlen}",
        f"MTU = {MTU}",
        "PreUp = nft add table ip %i; nft flush table ip %i",
    ]
    for hook, drops in rules.items():
        lines += [f"PreUp = nft 'add chain ip %i {hook} {{ type filter hook {hook} priority 0; }}'"]
        lines += [f"PreUp = nft 'add rule ip %i {hook} {drop}'" for drop in drops]
    lines += [
        'PostUp = wg set %i private-key "${CONFIG_FILE%.conf}.key"',
        "PostDown = nft delete table ip %i",
    ]
    peers = [[f"\n# {peer}", "[Peer]", f"PublicKey = {key}"] for peer, key in members.keys.items()]
    if rank == 0:
        lines += [f"ListenPort = {members.port}"]
        for site in range(1, len(peers)):
            lines += [*peers[site], f"AllowedIPs = {members.address(site)}/32"]
    else:
        lines += [*peers[0], f"AllowedIPs = {subnet}", f"Endpoint = {members.host}:{members.port}"]
        lines += ["PersistentKeepalive = 25"]  # holds the way back through the site's firewall open
    return "\n".join(lines) + "\n"


def write_settings(members: Members, name: str, folder: Path) -> None:
    text, key_file = settings(members, name), folder / f"{INTERFACE}.key"
    if not key_file.exists():
        raise Refusal(f"{key_file} is missing: make this machine's key with `wg genkey` first")
    private = key_file.read_text(errors="replace").strip()
    if private in members.keys.values():
        raise Refusal(
            "the list holds this machine's private key: make a new one, and list what `wg pubkey`"
            " prints for it"
        )
    # WireGuard itself meets a wrong key with silence.
    public = subprocess.run(["wg", "pubkey"], input=private, capture_output=True, text=True).stdout
    if public.strip() != members.keys[name]:
        raise Refusal(f"the key listed for {name} is not what `wg pubkey < {key_file}` prints")
    path = folder / f"{INTERFACE}.conf"
    path.touch(mode=0o600)
    path.write_text(text, encoding="utf-8")
    print(f"wrote {path}; start the tunnel with: wg-quick up {path}")
    if members.rank(name) == 0:
        print(f"then let it relay between the sites: {_FORWARD}")


def fit(members: Members, name: str, run_dir: Path, path: str, more: list[str]) -> None:
    own = [f"--out={run_dir}", _resume(run_dir), "dedicated_principal=true"]
    _become_rank(members, name, ["elmix", "fit", path, *own, *more])


def train(members: Members, name: str, run_dir: Path, overrides: list[str]) -> None:
    # Hydra reads RUN_DIR itself, so no character is taken for syntax.
    own = ["run_dir=${oc.env:RUN_DIR}", _resume(run_dir)]
    _become_rank(members, name, ["elmix.train", *own, *overrides], RUN_DIR=str(run_dir))


def _resume(run_dir: Path) -> str:
    resume = any((run_dir / saved).exists() for saved in ("config.yaml", "multirun.yaml"))
    return f"resume={str(resume).lower()}"


def _become_rank(members: Members, name: str, command: list[str], **variables: str) -> None:
    """Run `python -m COMMAND`. torchrun is left out, as its store listens on every interface."""
    rank = members.rank(name)
    with socket.socket() as probe:
        try:
            probe.bind((str(members.address(rank)), 0))
        except OSError:
            raise Refusal(
                f"this machine does not have {name}'s address in the tunnel,"
                f" {members.address(rank)}: write its settings from this list, and run"
                f" `wg-quick up {INTERFACE}`"
            ) from None
    if rank == 0 and len(members.keys) > 2:
        _relay_between_sites()
    environment = {
        "MASTER_PORT": "29500",
        **os.environ,
        "RANK": str(rank),
        "WORLD_SIZE": str(len(members.keys)),
        "MASTER_ADDR": str(members.address(0)),
        "ELMIX_BIND_MASTER_ADDR": "1",
        "ELMIX_RELAY": "1",
        "GLOO_SOCKET_IFNAME": INTERFACE,
        "NCCL_SOCKET_IFNAME": f"={INTERFACE}",
        **variables,
    }
    os.execvpe("python", ["python", "-m", *command], environment)


def _relay_between_sites() -> None:
    """Without it the sites would meet, and then fail to connect to each other."""
    if FORWARDING.exists() and FORWARDING.read_text().strip() == "0":
        try:
            FORWARDING.write_text("1\n")
        except OSError:
            raise Refusal(
                f"the coordinator does not relay between the sites yet: run `{_FORWARD}`"
            ) from None


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    writing = commands.add_parser("settings", help="write this machine's WireGuard settings")
    fitting = commands.add_parser("fit", help="start this machine's rank, or start it again")
    training = commands.add_parser("train", help="the same, with the settings of `elmix train`")
    for command in (writing, fitting, training):
        command.add_argument("members", type=Path, help="the list of names and public keys")
        command.add_argument("name", help="this machine's name in the list")
    writing.add_argument(
        "--folder", type=Path, default=Path("/etc/wireguard"), help=f"where {INTERFACE}.key is"
    )
    for command in (fitting, training):
        command.add_argument("run_dir", type=Path, help="a run that is already there is resumed")
    fitting.add_argument("path", help="the folder with this site's table; the coordinator has none")
    fitting.add_argument(
        "more", nargs=argparse.REMAINDER, help="--target Y, and all of `elmix fit`"
    )
    training.add_argument("overrides", nargs=argparse.REMAINDER, metavar="key=value")
    args = parser.parse_args(argv)
    try:
        members = read_members(args.members)
        if args.command == "settings":
            write_settings(members, args.name, args.folder)
        elif re.match(r"[\w.]+=", str(args.run_dir)):
            raise Refusal(f"give the run folder before settings such as {args.run_dir}")
        elif args.command == "fit":
            fit(members, args.name, args.run_dir, args.path, args.more)
        else:
            train(members, args.name, args.run_dir, args.overrides)
    except (Refusal, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
