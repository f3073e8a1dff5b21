"""launch/tunnel.py. benchmarks/check_tunnel.py, which needs root, runs it with WireGuard itself."""

import base64
import os
import runpy
import sys
from dataclasses import replace
from ipaddress import IPv4Network
from types import SimpleNamespace

import pytest
from support.commands import TESTS, run

from elmix.commands import fit

SCRIPT = TESTS.parent / "launch" / "tunnel.py"
tunnel = SimpleNamespace(**runpy.run_path(str(SCRIPT)))

HUB, NORTH, SOUTH, PRIVATE = (base64.b64encode(bytes([n]) * 32).decode() for n in range(4))
FIRST = f"hub {HUB} hub.example.org:51820"
MEMBERS = f"\ufeff# a study\r\n{FIRST}\r\n\r\nnorth\t{NORTH}  # a clinic\r\nZürich {SOUTH}\r\n"


@pytest.fixture
def members(tmp_path):
    (tmp_path / "members.txt").write_text(MEMBERS)
    return tmp_path / "members.txt"


def values(text, key):
    return [line.split(" = ")[1] for line in text.splitlines() if line.startswith(f"{key} = ")]


def test_only_the_coordinator_has_a_port_and_it_ties_each_key_to_one_address(members):
    hub, site = (tunnel.settings(tunnel.read_members(members), name) for name in ("hub", "Zürich"))
    assert (values(hub, "ListenPort"), values(hub, "Endpoint")) == (["51820"], [])
    assert values(hub, "PublicKey") == [NORTH, SOUTH]
    assert values(hub, "AllowedIPs") == ["10.83.0.2/32", "10.83.0.3/32"]
    assert (values(site, "ListenPort"), values(site, "Endpoint")) == ([], ["hub.example.org:51820"])
    assert (values(site, "Address"), values(site, "PublicKey")) == (["10.83.0.3/24"], [HUB])


def test_the_mtu_is_fixed_and_the_hooks_run_only_what_apparmor_allows(members):
    for name in ("hub", "north"):
        text = tunnel.settings(tunnel.read_members(members), name)
        assert values(text, "MTU") == ["1280"]
        hooks = [hook for key in ("PreUp", "PostUp", "PostDown") for hook in values(text, key)]
        assert {hook.split()[0] for hook in hooks} == {"nft", "wg"}


def test_the_coordinator_turns_forwarding_on_or_says_how(members, tmp_path, monkeypatch):
    def deny(*arguments):
        raise PermissionError

    (switch := tmp_path / "forwarding").write_text("0\n")
    monkeypatch.setitem(tunnel.main.__globals__, "FORWARDING", switch)
    monkeypatch.setattr(os, "execvpe", lambda *call: None)
    listed = replace(tunnel.read_members(members), subnet=IPv4Network("127.0.0.0/24"))
    with monkeypatch.context() as not_root:
        not_root.setattr(type(switch), "write_text", deny)
        tunnel.train(listed, "north", tmp_path, [])
        with pytest.raises(tunnel.Refusal, match=r"sudo sysctl net\.ipv4\.conf\.elmix\.forwarding"):
            tunnel.train(listed, "hub", tmp_path, [])
    tunnel.train(listed, "hub", tmp_path, [])
    assert switch.read_text() == "1\n"


def test_the_list_may_give_an_ipv6_endpoint_and_a_subnet(members):
    members.write_text(f"hub {HUB} [2001:db8::1]:443 172.20.1.0/30\nnorth {NORTH}")
    text = tunnel.settings(tunnel.read_members(members), "north")
    assert values(text, "Endpoint") + values(text, "Address") == [
        "[2001:db8::1]:443",
        "172.20.1.2/30",
    ]
    assert "10.83" not in text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "a coordinator and at least one site"),
        (FIRST, "a coordinator and at least one site"),
        (f"north {NORTH}\n{FIRST}", "line 1: the coordinator comes first"),
        (f"hub {HUB} hub:70000", "line 1: the coordinator comes first"),
        (f"hub {HUB} $(id):1", "line 1: the coordinator comes first"),
        (f"{FIRST} 8.8.8.0/24", "line 1: the subnet must be a private"),
        (f"{FIRST} 10.0.0.0/30\na {NORTH}\nb {SOUTH}", "too small for 3 machines"),
        (f"{FIRST}\n$(id) {NORTH}", "line 2: a line starts with a name"),
        (f"{FIRST}\n../up {NORTH}", "line 2: a line starts with a name"),
        (f"{FIRST}\n{NORTH} north", "line 2: a line starts with a name"),
        (f"{FIRST}\nSt Mary {NORTH}", "line 2: after the name St, which must be one word"),
        (f"{FIRST}\nnorth", "line 2: after the name north"),
        (f"{FIRST}\nnorth {NORTH[1:]}", "line 2: after the name north"),
        (f"{FIRST}\nnorth {NORTH} north:1", "line 2: only the coordinator"),
        (f"{FIRST}\nhub {NORTH}", "line 2: hub is listed twice"),
        (f"{FIRST}\nnorth {HUB}", "line 2: north has the same key as hub"),
        (f"{FIRST}\nsouth {SOUTH}", "no 'north'; its names are hub, south"),
        (f"{FIRST}\nZürich {SOUTH}", "not text in UTF-8"),
    ],
)
def test_a_bad_list_is_refused_with_its_line_and_no_key_is_shown(members, capsys, text, cause):
    members.write_text(text, encoding="latin-1")
    assert tunnel.main(["settings", str(members), "north", "--folder", str(members.parent)]) == 2
    error = capsys.readouterr().err
    assert cause in error
    assert NORTH[1:] not in error
    assert not (members.parent / "elmix.conf").exists()


def test_settings_are_written_only_for_the_listed_key_and_hold_no_secret(members, tmp_path):
    (tmp_path / "wg").write_text(f"#!/bin/sh\ngrep -q {PRIVATE} && echo {NORTH}\n")
    (tmp_path / "wg").chmod(0o755)

    def write(name):
        command = [sys.executable, SCRIPT, "settings", members, name, "--folder", tmp_path]
        return run(command, tmp_path, PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    assert "elmix.key is missing" in write("north").err
    (tmp_path / "elmix.key").write_text(f"{NORTH}\n")
    assert "holds this machine's private key" in write("north").err
    (tmp_path / "elmix.key").write_text(f"{PRIVATE}\n")
    assert "the key listed for hub is not" in write("hub").err
    assert write("north").code == 0
    assert values(text := (tmp_path / "elmix.conf").read_text(), "Address") == ["10.83.0.2/24"]
    assert PRIVATE not in text


def test_a_rank_is_started_on_the_tunnel_and_resumes_a_run_that_is_there(
    members, tmp_path, monkeypatch
):
    calls = []
    monkeypatch.setattr(os, "execvpe", lambda _, *call: calls.append(call))
    listed = replace(tunnel.read_members(members), subnet=IPv4Network("127.0.0.0/24"))
    run_dir = tmp_path / "a run, ${odd}"
    tunnel.train(listed, "hub", run_dir, ["seed=1"])
    run_dir.mkdir()
    (run_dir / "config.yaml").touch()
    tunnel.train(listed, "hub", run_dir, [])

    (command, environment), (again, _) = calls
    assert command[-3:] == ["run_dir=${oc.env:RUN_DIR}", "resume=false", "seed=1"]
    assert again[-1] == "resume=true"
    expected = {"RANK": "0", "WORLD_SIZE": "3", "MASTER_ADDR": "127.0.0.1"}
    expected |= {"GLOO_SOCKET_IFNAME": "elmix", "RUN_DIR": str(run_dir)}
    assert expected.items() <= environment.items()


def test_fit_runs_elmix_fit_with_a_coordinator_that_has_no_data(members, tmp_path, monkeypatch):
    calls, run_dir = [], tmp_path / "a run, ${odd}"
    listed = replace(tunnel.read_members(members), subnet=IPv4Network("127.0.0.0/24"))
    monkeypatch.setitem(tunnel.main.__globals__, "read_members", lambda path: listed)
    monkeypatch.setattr(os, "execvpe", lambda _, *call: calls.append(call))
    arguments = ["fit", str(members), "hub", str(run_dir), "data", "--target", "y", "min_sites=3"]
    assert tunnel.main(arguments) == 0

    ((command, environment),) = calls
    assert command[:4] == ["python", "-m", "elmix", "fit"]
    assert (environment["RANK"], environment["ELMIX_RELAY"]) == ("0", "1")
    monkeypatch.setattr(fit.train, "main", calls.append)
    fit.main(command[4:])
    assert calls[-1] == [
        *fit.overrides("data", ["y"], None, None, str(run_dir)),
        *("resume=false", "dedicated_principal=true", "min_sites=3"),
    ]


def test_a_rank_is_not_started_while_the_tunnel_is_down(members, capsys):
    members.write_text(f"{FIRST} 10.255.83.248/30\nnorth {NORTH}")
    assert tunnel.main(["train", str(members), "north", "run"]) == 2
    assert "wg-quick up elmix" in capsys.readouterr().err
    assert tunnel.main(["train", str(members), "north", "data=table"]) == 2
    assert "give the run folder before" in capsys.readouterr().err
