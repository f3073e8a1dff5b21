"""Real ranks: what each opens and sends, and that their number changes nothing.

Run as a script, this file is one rank.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support.ranks import join, run_ranks
from support.tables import contents, load, made_up_rows, without, write, write_folder

import elmix.distributed.group
from elmix.core.serialization import pack
from elmix.errors import InputError

SITES = ["a", "b", "c", "d", "e"]
OTHER_TABLES = {key: f"{key}.csv" for key in ("side", "heldout", "test")}
# Each case is a rank's working folder, and the options.
CASES = {
    "private": ("shared", {"path": "sites", "site": None, **OTHER_TABLES}),
    "folder": ("shared", {"path": "sites/*.csv", "site": None, "split": "time"}),
    "one table": ("shared", {"path": "all.csv", "target": "drink", "side": "side.csv"}),
    "dealt": ("shared", {"path": "all.csv", "site": None, "agents": 4, "replacement": True}),
    "gaps": ("shared", {"path": "gaps.csv", "auto": True}),
    "dealt gaps": ("shared", {"path": "gaps.csv", "site": None, "auto": True}),
    "no features": ("shared", {"path": "bare.csv", "target": "drink"}),
    "side lacks a site": ("shared", {"path": "all.csv", "side": "heldout.csv"}),
    "machines": ("machine{rank}", {"path": "sites", "site": None, **OTHER_TABLES}),
    "idle machine": ("machine{rank}", {"path": "sites/[ace].csv", "site": None}),
    "misspelt": ("shared", {"path": "sites", "site": None, "target": "prize"}),
    "doubtful cell": ("shared", {"path": "doubtful.csv"}),
    "too many ranks": ("shared", {"path": "sites/[ab].csv", "site": None}),
}
ROWS = [
    row
    | {"patient_id": f"SECRET{index // 20}", "token": f"SECRET-{index}"}
    | {"income": "SECRET" if index == 14 else row["income"] + 0.123456}
    | ({"drink": "SECRET drink"} if index == 9 else {})
    for index, row in enumerate(made_up_rows(152, SITES))
]
ROWS = [row for index, row in enumerate(ROWS) if row["site"] != "d" or index < 10]
# Rank 0's sites, a and b, have no target, so another rank has to count the table's codes.
GAPS = [
    row
    | {"income": -999 if index % 7 == 0 else 500 + index}
    | ({"price": None} if row["site"] in "ab" or index % 13 == 0 else {})
    for index, row in enumerate(made_up_rows(300, SITES))
]


def outcome(federation):
    return {
        "names": federation.names,
        "counts": list(federation.layout.counts),
        "rows": contents(federation),
        "encoding": federation.encoding,
        "side": federation.side and federation.side.values.tolist(),
        "owners": federation.heldout and federation.heldout.sites.tolist(),
        "notes": federation.notes,
    }


def be_a_rank(root):
    group = join()
    opened, sent, results = [], [], {}
    sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))

    def record(message):
        sent.append(pack(message))
        return sent[-1]

    elmix.distributed.group.pack = record  # every message is packed for the wire
    for case, (folder, options) in CASES.items():
        os.chdir(root / folder.format(rank=group.rank))
        opened.clear()
        sent.clear()
        try:
            results[case] = outcome(load(group=group, **options))
        except InputError as error:
            results[case] = {"error": str(error)}
        results[case]["opened"] = sorted(name for name in opened if name.endswith(".csv"))
        results[case]["sent"] = b"".join(sent).hex()
    (root / f"{group.rank}.json").write_text(json.dumps(results))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("ranks")
    write(root / "shared/all.csv", ROWS)
    write_folder(root / "shared/sites", ROWS)
    write(root / "shared/doubtful.csv", [row | {"day": "03/04/1955"} for row in ROWS])
    write(root / "shared/gaps.csv", GAPS)
    write(root / "shared/bare.csv", [{"site": row["site"], "drink": row["drink"]} for row in ROWS])
    for folder in ("shared", "machine0"):
        write(root / folder / "side.csv", [{"site": s, "lat": ord(s)} for s in SITES])
        write(root / folder / "heldout.csv", without(made_up_rows(10, SITES, seed=1), "site"))
        write(root / folder / "test.csv", made_up_rows(15, SITES, seed=2))
    for rank, own in enumerate(["bd", "ace", "ace"]):
        write_folder(root / f"machine{rank}/sites", [row for row in ROWS if row["site"] in own])
    run_ranks(3, __file__, root)
    return root


def results(root, case):
    return [json.loads((root / f"{rank}.json").read_text())[case] for rank in range(3)]


def alone(root, case, monkeypatch):
    monkeypatch.chdir(root / "shared")
    return json.loads(json.dumps(outcome(load(**CASES[case][1]))))


@pytest.mark.parametrize("case", ["private", "folder", "one table", "dealt"])
def test_three_ranks_hold_exactly_what_one_process_does(root, case, monkeypatch):
    ranks, expected = results(root, case), alone(root, case, monkeypatch)
    assert ranks[0]["rows"] | ranks[1]["rows"] | ranks[2]["rows"] == expected["rows"]
    for key in ("names", "encoding"):
        assert [rank[key] for rank in ranks] == [expected[key]] * 3
    for key in ("side", "owners"):
        assert [rank[key] for rank in ranks] == [expected[key], None, None]


@pytest.mark.parametrize("case", ["gaps", "dealt gaps"])
def test_a_table_that_every_rank_reads_counts_once(root, case, monkeypatch):
    notes = results(root, case)[0]["notes"]
    assert notes == alone(root, case, monkeypatch)["notes"]
    assert all(text in str(notes) for text in ('"income" (43 rows)', "with no target", "filled in"))


def test_a_rank_opens_only_its_own_files(root):
    assert [rank["opened"] for rank in results(root, "private")] == [
        ["heldout.csv", "side.csv", "sites/a.csv", "sites/b.csv", "test.csv"],
        ["sites/c.csv", "sites/d.csv"],
        ["sites/e.csv"],
    ]


def test_no_row_identifier_or_rare_value_is_sent(root):
    ranks = results(root, "private")
    sent = b"".join(bytes.fromhex(rank["sent"]) for rank in ranks)
    assert b"still water" in sent
    assert b"SECRET" not in sent
    incomes = [row["income"] for row in ROWS if row["income"] != "SECRET"]
    tiny_site = np.mean([row["income"] for row in ROWS if row["site"] == "d"])
    for value in [*incomes, tiny_site]:
        assert str(value).encode() not in sent
        assert np.float64(value).tobytes() not in sent
    for rank in ranks:
        trained = [rows[0] for name, rows in rank["rows"].items() if name.endswith("train")]
        assert not any(np.float32(row).tobytes() in sent for x in trained for row in x)
    # The stray word is reported by its place alone.
    assert any('e.csv, line 4: column "income"' in note for note in ranks[0]["notes"])


def test_heldout_rows_that_are_sent_are_counted(root):
    principal, other, _ = results(root, "folder")
    inputs = principal["rows"]["heldout"][0]
    assert any(note.startswith(f"{len(inputs)} held-out rows") for note in principal["notes"])
    assert np.float32(inputs[principal["owners"].index(2)]).tobytes().hex() in other["sent"]


def test_machines_with_their_own_files(root, monkeypatch):
    ranks, expected = results(root, "machines"), alone(root, "private", monkeypatch)
    assert [rank["counts"] for rank in ranks] == [[2, 2, 1]] * 3
    assert ranks[0]["names"] == list("bdace")
    assert ranks[0]["side"] == [[ord(site)] for site in "bdace"]
    assert ranks[0]["rows"] | ranks[1]["rows"] | ranks[2]["rows"] == expected["rows"]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("misspelt", 'did you mean "price"'),
        ("doubtful cell", 'line 2: (a cell) in column "day" may have the day'),
        ("no features", "no column is left"),
        ("side lacks a site", "no column of heldout.csv names the sites"),
        ("too many ranks", "more ranks"),
        ("idle machine", "rank 0 has no site"),
    ],
)
def test_every_rank_raises_a_shared_error(root, case, message):
    assert all(message in rank["error"] for rank in results(root, case))


if __name__ == "__main__":
    be_a_rank(Path(sys.argv[1]))
