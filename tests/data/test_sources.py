"""Every source on real ranks: where rows stay, a principal with no data, and sites with no rows.

Run as a script, this file is one rank.
"""

import json
import logging
import os
import sys
from pathlib import Path

import pytest
import torch
from support.parts import draw
from support.ranks import join, run_ranks
from support.tables import made_up_rows, without, write, write_folder

import elmix.distributed.group
from elmix.config.components import choose
from elmix.config.schema import Config
from elmix.core.serialization import pack
from elmix.data.sources import load_federation
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.federation.sums import Sums

SITES = list("abcd")
ROWS = made_up_rows(160, SITES)
SOURCES = {
    "folder": choose("data", "table", path="sites", target="price", side="side.csv"),
    "one table": choose("data", "table", path="all.csv", target="drink", site="site"),
    "no sites": choose("data", "table", path="all.csv", target="price", drop="site"),
    "given tests": choose("data", "table", path="sites", target="price", test="test.csv"),
    "gaps": choose("data", "table", path="gaps", target="price", side="side.csv"),
    "custom": {"_target_": "__main__.lazy_sites"},
    "dealt": {"_target_": "__main__.one_dataset"},
    "digits": choose("data", "digits"),
}
SIZED = {
    rows: choose("data", "table", path=f"size{rows:05}", target="drink") for rows in (2000, 40_000)
}
CROSS_FITTING = {"model": choose("model", "tabular"), "heldout_at": "sites"}
MODES = {
    "usual": {},
    "staying": {"heldout_at": "sites"},
    "dedicated": {"dedicated_principal": True},
    "both": {"heldout_at": "sites", "dedicated_principal": True},
    "folds": {**CROSS_FITTING, "data_rules": "auto", "dedicated_principal": True},
}


def opener(rows, seed):
    def open_part():
        assert Path("all.csv").exists(), "opened where there is no data"
        return draw(rows, seed)

    return open_part


def lazy_sites():
    train = {name: opener(30 * (name != "b"), seed) for seed, name in enumerate(SITES)}
    return {"train": train, "side": [0, 1, 2, 3]}


def one_dataset():
    return {"train": opener(90, 0)}


def plain(rows):
    rows = rows and rows.take(torch.arange(len(rows)))
    return [[x.tolist(), y.tolist()] for x, y in zip(rows.x, rows.y, strict=True)] if rows else []


def outcome(data, group, **keys):
    federation = load_federation(Config.parse({"data": data, "agents": 4, **keys}), Sums(group))
    heldout = federation.heldout
    return {
        "shared": [
            federation.names,
            federation.skipped,
            federation.encoding,
            repr(federation.task),
        ],
        "counts": federation.layout.counts,
        "sites": {s.name: [plain(s.train), plain(s.test)] for s in federation.sites},
        "stayed": {s.name: plain(s.heldout) for s in federation.sites},
        "folds": {s.name: s.folds.tolist() for s in federation.sites if s.folds is not None},
        "heldout": plain(heldout and heldout.rows),
        "owners": heldout and heldout.sites.tolist(),
        "side": federation.side and federation.side.values.tolist(),
    }


def be_a_rank(root):
    group, events, results = join(), [], {}

    def record(message):
        events.append(pack(message))
        return events[-1]

    class Listener(logging.Handler):
        def emit(self, record):
            events.append(record.getMessage())

    elmix.distributed.group.pack = record  # every message is packed for the wire
    logging.getLogger("elmix").addHandler(Listener())
    logging.getLogger("elmix").setLevel(logging.WARNING if group.rank else logging.INFO)
    for mode, keys in MODES.items():
        is_bare = group.is_principal and "dedicated_principal" in keys
        os.chdir(root / ("principal" if is_bare else "hosts"))
        for name, data in (SOURCES | SIZED if mode == "staying" else SOURCES).items():
            events.clear()
            result = outcome(data, group, **keys)
            # Text is what was logged, and a list holds what was sent.
            result["events"] = [each if isinstance(each, str) else [each.hex()] for each in events]
            results[f"{name} {mode}"] = {"events": result["events"]} if name in SIZED else result
    (root / f"{group.rank}.json").write_text(json.dumps(results))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("sources")
    hosts = root / "hosts"
    write(hosts / "all.csv", ROWS)
    write_folder(hosts / "sites", ROWS)
    write_folder(hosts / "gaps", [r | {"price": None} if r["site"] == "c" else r for r in ROWS])
    (hosts / "gaps/e.csv").write_text("")
    (hosts / "gaps/f.csv").write_text(",".join(without(ROWS, "site")[0]))
    for rows in SIZED:
        own = without(made_up_rows(rows, ["a"]), "site", "day")
        for site in "abc":
            write(hosts / f"size{rows:05}/{site}.csv", own)
    for folder in (hosts, root / "principal"):
        write(folder / "side.csv", [{"site": s, "lat": ord(s)} for s in SITES])
        write(folder / "test.csv", made_up_rows(12, SITES, seed=2))
    run_ranks(3, __file__, root)
    return root


@pytest.fixture(scope="module")
def results(root):
    ranks = [json.loads((root / f"{rank}.json").read_text()) for rank in range(3)]
    return {case: [rank[case] for rank in ranks] for case in ranks[0]}


@pytest.fixture
def alone(root, monkeypatch):
    monkeypatch.chdir(root / "hosts")

    def load(source, **keys):
        data = SOURCES.get(source, source) if isinstance(source, str) else source
        data = data | {"_target_": data["_target_"].replace("__main__", __name__)}
        return json.loads(json.dumps(outcome(data, Group(), **keys)))

    return load


def merged(ranks, key):
    return {name: rows for rank in ranks for name, rows in rank[key].items()}


def was_sent(row, events):
    wanted = torch.tensor(row[0]).numpy().tobytes().hex()
    return [at for at, each in enumerate(events) if isinstance(each, list) and wanted in each[0]]


def warned_at(text, events):
    return [at for at, each in enumerate(events) if isinstance(each, str) and text in each]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("source", SOURCES)
def test_ranks_hold_what_one_process_does(results, alone, source, mode):
    ranks, expected = results[f"{source} {mode}"], alone(source, **MODES[mode])
    assert [rank["shared"] for rank in ranks] == [expected["shared"]] * 3
    assert [len(rank["sites"]) for rank in ranks] == ranks[0]["counts"]
    assert (ranks[0]["counts"][0] == 0) == ("dedicated_principal" in MODES[mode])
    for key in ("sites", "stayed", "folds"):
        assert merged(ranks, key) == expected[key]
    for key in ("heldout", "owners", "side"):
        assert ranks[0][key] == expected[key]
        assert not ranks[1][key]


@pytest.mark.parametrize("source", SOURCES)
def test_the_rows_that_stay_are_those_that_would_be_sent(alone, source):
    usual, staying = alone(source), alone(source, heldout_at="sites")
    assert alone(source, dedicated_principal=True) == usual
    assert (staying["shared"], staying["sites"]) == (usual["shared"], usual["sites"])
    assert not staying["heldout"]
    assert not any(usual["stayed"].values())
    assert all(staying["stayed"].values())
    stayed = [row for rows in staying["stayed"].values() for row in rows]
    order = sorted if source == "no sites" else list
    assert order(stayed) == order(usual["heldout"])


@pytest.mark.parametrize("mode", ["staying", "both", "folds"])
@pytest.mark.parametrize("source", SOURCES)
def test_no_row_is_sent_when_rows_stay(results, source, mode):
    ranks = results[f"{source} {mode}"]
    events = [each for rank in ranks for each in rank["events"]]
    parts = [*merged(ranks, "stayed").values()]
    parts += [part for both in merged(ranks, "sites").values() for part in both]
    assert not any(was_sent(part[0], events) for part in parts if part)
    assert not warned_at("will now send", events)


@pytest.mark.parametrize("source", SOURCES)
def test_with_folds_the_heldout_rows_train(alone, source):
    usual, folded = alone(source), alone(source, **CROSS_FITTING)
    assert not folded["heldout"]
    assert not usual["folds"]
    gained = 0
    for name, (train, test) in folded["sites"].items():
        assert len(test) == len(usual["sites"][name][1])
        assert len(folded["folds"][name]) == len(train)
        assert set(folded["folds"][name]) == {0, 1, 2, 3}
        gained += len(train) - len(usual["sites"][name][0])
    assert gained == len(usual["heldout"])


def test_what_is_sent_does_not_grow_with_the_rows(results):
    small, large = (
        sum(len(each[0]) // 2 for each in results[f"{rows} staying"][1]["events"]) for rows in SIZED
    )
    assert 0 < large < small + 100  # counts have more digits


@pytest.mark.parametrize("source", ["folder", "one table", "no sites", "custom"])
def test_the_sender_warns_before_heldout_rows_leave(results, source):
    principal, sender, _ = results[f"{source} dedicated"]
    (sent,) = was_sent(principal["heldout"][0], sender["events"])
    assert warned_at("heldout_at=sites", sender["events"]) == [sent - 1]
    assert warned_at("will now send", principal["events"])


def test_rank_0_warns_before_test_rows_leave(results):
    principal, other, _ = results["given tests usual"]
    (sent,) = was_sent(other["sites"]["c"][1][0], principal["events"])
    assert warned_at("send the rows of test.csv", principal["events"])[0] < sent


def test_sites_with_no_usable_rows_are_named_and_change_nothing(results, alone):
    ranks = results["gaps usual"]
    assert ranks[0]["shared"][:2] == [list("abd"), list("cef")]
    assert ranks[0]["counts"] == [2, 1, 0]
    assert warned_at('left out: "c", "e", "f"', ranks[0]["events"])
    assert warned_at("rank 2 hosts no site", ranks[2]["events"])
    expected = alone(SOURCES["gaps"] | {"path": "gaps/[abd].csv"})
    assert merged(ranks, "sites") == expected["sites"]
    assert ranks[0]["side"] == expected["side"]


def test_an_empty_dataset_is_left_out_with_its_side_information(results):
    principal = results["custom usual"][0]
    assert principal["shared"][:2] == [list("acd"), ["b"]]
    assert principal["side"] == [[0], [2], [3]]
    assert warned_at('left out: "b"', principal["events"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "gaps/[ef].csv"}, "every file of .* is empty"),
        ({"path": "gaps/[ce].csv"}, '"price" is empty'),
        ({"test": "elsewhere.csv"}, "rank 0 cannot see elsewhere.csv"),
    ],
)
def test_nothing_to_read_is_an_error(alone, options, message):
    with pytest.raises(InputError, match=message):
        alone(SOURCES["gaps"] | options, heldout_at="sites")


if __name__ == "__main__":
    be_a_rank(Path(sys.argv[1]))
