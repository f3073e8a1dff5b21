"""Reading tables under masked sums, on real ranks. Run as a script, this file is one rank."""

import json
import os
import re
import sys
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from support.ranks import join, run_ranks
from support.tables import contents, made_up_rows, without, write, write_folder

from elmix.config.tables import TableOptions
from elmix.core.serialization import pack
from elmix.data.federation import DataContext
from elmix.data.tables.source import table
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.federation import union
from elmix.federation.masked import MaskedSums
from elmix.federation.sums import Sums
from elmix.federation.union import Union
from elmix.tables.schema.hashing import hashed

SITES = ["a", "b", "c", "d"]
PAIRS = {"a": "north", "b": "south", "c": "north", "d": "south"}


def row_of(index, row):
    """Each site has a doctor of its own, and shares one with a single other site."""
    site, turn = row["site"], index // 4
    doctors = ["locum", f"Lone{site}", PAIRS[site], "Locum" if site in "ab" else "west wing" * 9]
    income = -999 if site == "b" and turn % 9 == 0 else row["income"] + 0.125
    return row | {
        "doctor": doctors[turn % 4],
        "income": "Lone stray" if site == "d" and turn in (3, 5, 8) else income,
        "height": (170 + index % 17) * (1000 if site == "c" else 1),
        "drink": "mead" if site == "d" and turn < 7 else row["drink"],
    }


def odd_row_of(index, row):
    site, turn = row["site"], index // 4
    return row | {
        "weight": (70 + turn % 17) * (2.2 if site == "b" else 1),
        "smokes": turn % 2 == 1 if site == "c" else turn % 2,
        "insured": turn % 3 // 2 + (site == "d"),
        "bill": row["price"] if site == "a" else 1000 + 17 * turn,
    }


def ordinary_row_of(index, row):
    """Only site "a" shows that "split" is no time of day, and only "b" has summer time."""
    site, turn = row["site"], index // 4
    month, offset = ("07", "+02:00") if site == "b" else ("01", "+01:00")
    return row | {
        "split": f"{15 + turn % 9 + 5 * (site == 'a')}:{turn:02}",
        "stamp": f"2024-{month}-{1 + turn % 28:02}T{turn % 24:02}:00:00{offset}",
        "ticked": None if turn % 4 else 1,
        "ref": f"Key-{700 + turn * 2 // 5}{site * (turn > 9)}",  # four patients are at every site
    }


ROWS = [row_of(index, row) for index, row in enumerate(made_up_rows(240, SITES))]
CASES = {
    "numbers": {"path": "sites", "test": "test.csv"},
    "classes": {"path": "sites", "target": "drink"},
    "one table": {"path": "all.csv", "site": "site", "target": "drink"},
    "dealt": {"path": "all.csv", "drop": "site"},
    "a blank site": {"path": "blank"},
    "a site lacks columns": {"path": "narrow"},
    "odd sites": {"path": "odd"},
    "odd sites in one table": {"path": "odd.csv", "site": "site"},
    "patients": {"path": "visits"},
    "patients by time": {"path": "visits", "time": "day", "group": "patient"},
    "patients in one table": {"path": "visits.csv", "site": "site", "time": "day"},
    "ordinary": {"path": "ordinary"},
    "ordinary in one table": {"path": "ordinary.csv", "site": "site"},
    "copies at one site": {"path": "copies", "drop": "day"},
}
TOO_FEW = {"path": "few"}


def read(options, sums, dedicated=False):
    options = TableOptions.parse({"target": "price", **options})
    context = DataContext(sums, 0, 3, True, dedicated, folds=4, auto_rules=True)
    federation = table(options, context)
    return {
        "encoding": federation.encoding,
        "own": federation.own_categories,
        "rows": contents(federation),
        "groups": {
            site.name: [
                None if of is None else of.tolist() for of in (site.folds, site.test_groups)
            ]
            for site in federation.sites
        },
        "notes": [note for note in federation.notes if " (likewise" not in note],
    }


def be_a_rank(root):
    group, results = join(), {}
    dedicated = group.size == 4
    os.chdir(root)

    def masked(group):
        return MaskedSums(group, not (dedicated and group.is_principal), strict=True)

    def total(*arguments, total=Union.total):
        unions.append(total(*arguments))
        return unions[-1]

    Union.total = total  # their text is spread over numbers, where a search would miss it
    for case, options in CASES.items():
        unions = []
        with group.recording() as received:
            results[case] = read(options, masked(group), dedicated)
        results[case]["received"] = (pack(received) + str(unions).encode()).hex()
        if not group.is_principal:
            returned = Group.unconnected(group.rank, group.size, group.compute_device)
            with returned.replaying(received):
                results[case]["replayed"] = read(options, masked(returned), dedicated)
    with group.recording() as received, pytest.raises(InputError) as error:
        read(TOO_FEW, masked(group), dedicated)
    results["too few"] = str(error.value), [name for name, *_ in received]
    with group.recording() as received, pytest.raises(InputError) as error:
        read({"path": "rare"}, masked(group), dedicated)
    results["rare"] = str(error.value), [name for name, *_ in received]
    read({"path": "rare", "drop": ["income", "doctor"]}, masked(group), dedicated)
    results["secret"] = masked(group).secret() is not None
    table = union._Table
    union._Table = lambda part, width: table(part // 8, width)  # too small, until it has grown
    counts = {("x" * (index % 70), index): group.rank + 1 for index in range(100 * group.rank)}
    results["unions"] = [
        list(Union(masked(group), hidden).total("test", dict(list(counts.items())[:size])).items())
        for hidden in (False, True)
        for size in (0, 1, 300)
    ]
    Path(f"{group.size}-{group.rank}.json").write_text(json.dumps(results))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("totals")
    write(root / "all.csv", ROWS)
    write(root / "test.csv", [row | {"site": ""} for row in ROWS[:16]])
    write_folder(root / "sites", ROWS)
    odd = [odd_row_of(*each) for each in enumerate(made_up_rows(240, SITES))]
    write_folder(root / "odd", odd)
    write(root / "odd.csv", odd)
    ordinary = [ordinary_row_of(*each) for each in enumerate(made_up_rows(240, SITES))]
    write_folder(root / "ordinary", ordinary)
    write(root / "ordinary.csv", ordinary)
    visits = [row | {"patient": f"P{index // 7}"} for index, row in enumerate(ROWS)]
    write_folder(root / "visits", visits)
    write(root / "visits.csv", visits)
    write_folder(root / "copies", ROWS + [row for row in ROWS if row["site"] == "c"])
    for folder, lacking in {"narrow": "b", "rare": "bc"}.items():
        write_folder(root / folder, ROWS)
        narrow = without([row for row in ROWS if row["site"] in lacking], "income", "doctor")
        write_folder(root / folder, narrow)
    blank = [row | {"price": None} if row["site"] == "b" else row for row in ROWS]
    write_folder(root / "blank", blank)
    write_folder(root / "few", [row for row in blank if row["site"] != "a"])
    return root


@pytest.fixture(scope="module", params=[3, 4], ids=["three ranks", "dedicated principal"])
def ranks(root, request):
    size = request.param
    run_ranks(size, __file__, root)
    return [json.loads((root / f"{size}-{rank}.json").read_text()) for rank in range(size)]


@pytest.mark.parametrize("case", CASES)
def test_ranks_hold_exactly_what_one_process_does(root, ranks, case, monkeypatch):
    monkeypatch.chdir(root)
    expected = json.loads(json.dumps(read(CASES[case], Sums(Group(), totals_only=True))))
    assert all(rank[case]["encoding"] == expected["encoding"] for rank in ranks)
    for key in ("rows", "own", "groups"):
        assert {k: v for rank in ranks for k, v in rank[case][key].items()} == expected[key]
    # Remarks on a file depend on who read it.
    notes = ([n for n in r["notes"] if ".csv" not in n] for r in (ranks[0][case], expected))
    assert next(notes) == next(notes)


@pytest.mark.parametrize("case", CASES)
def test_a_replayed_start_gives_the_same(ranks, case):
    for rank in ranks[1:]:
        assert all(rank[case]["replayed"][k] == rank[case][k] for k in ("encoding", "own", "rows"))


def test_values_of_several_sites_are_named_and_the_others_stay(ranks):
    (doctor,) = (f for f in ranks[0]["classes"]["encoding"]["features"] if f["name"] == "doctor")
    assert doctor["categories"] == [None] * 4 + ["locum", "north", "south", "west wing" * 9]
    for rank in ranks:
        result = rank["classes"]
        hosted = {name.split()[0] for name in result["rows"]}
        assert {site: [*own["doctor"]] for site, own in result["own"].items()} == {
            site: [f"Lone{site}"] for site in hosted
        }
        seen = bytes.fromhex(result["received"]) + f"{result['notes']}".encode()
        assert b"south" in seen
        for site in set(SITES) - hosted:
            assert f"lone{site}".encode() not in seen.lower()
            assert hashed("doctor", f"Lone{site}", False)[1:].encode() not in seen
            unkeyed = sha256(json.dumps(["doctor", f"lone{site}"]).encode())
            assert unkeyed.digest() not in seen and unkeyed.hexdigest().encode() not in seen


@pytest.mark.parametrize("case", ["ordinary", "ordinary in one table"])
def test_ranks_agree_on_times_and_keep_their_keys(ranks, case):
    for rank in ranks:
        encoding = rank[case]["encoding"]
        assert encoding["habits"]["units"] == {"split": "minutes"}
        assert encoding["habits"]["zones"] == {"stamp": "Europe/Berlin"}
        assert encoding["split"]["group"] == "ref"
        seen = bytes.fromhex(rank[case]["received"]) + f"{encoding}{rank[case]['own']}".encode()
        assert b"key-7" not in seen.lower()


def test_no_sites_own_statistics_arrive(ranks):
    for rank in ranks:
        seen = b"".join(bytes.fromhex(rank[case]["received"]) for case in ("numbers", "classes"))
        for record in (b"FeatureSummary", b"CategoryHashes", b"SuspectedCodes", b'"mead":'):
            assert record not in seen
        for site in SITES:  # with a table of test rows, all of a site's rows train
            mean = np.mean([row["price"] for row in ROWS if row["site"] == site])
            assert f"{mean:.6f}"[:-1].encode() not in seen
    assert all(b"'rows', 'mead'" not in bytes.fromhex(r["classes"]["received"]) for r in ranks[1:])
    assert b"'rows', 'mead'" in bytes.fromhex(ranks[0]["classes"]["received"])
    assert [rank["secret"] for rank in ranks] == [False] + [True] * (len(ranks) - 1)


def test_rank_0_still_has_the_warnings_but_no_small_count(ranks):
    notes = "\n".join(ranks[0]["classes"]["notes"])
    assert 'check their units: "c" (in "height")' in notes
    assert '-999 repeats far from the other values of "income"' in notes
    assert 'only one site has: "mead"' in notes
    assert 'd.csv, line 5: column "income" holds numbers, so some other values counted' in notes


@pytest.mark.parametrize("case", ["odd sites", "odd sites in one table"])
def test_rank_0_names_each_odd_site_and_another_rank_its_own(ranks, case):
    named = re.findall(r'column "(\w+)" [\w ]+ at "(\w)"', "\n".join(ranks[0][case]["notes"]))
    assert dict(named) == {"bill": "a", "weight": "b", "smokes": "c", "insured": "d"}
    assert 'column "insured" may be coded differently at "d"' in str(ranks[-1][case]["notes"])
    assert "weight" not in str(ranks[-1][case]["notes"])


@pytest.mark.parametrize(
    ("case", "reason"),
    [("too few", "only two sites"), ("rare", 'too few sites have "doctor", "income"')],
)
def test_two_sites_are_refused_before_any_total(ranks, case, reason):
    for rank in ranks:
        error, collectives = rank[case]
        assert reason in error
        assert collectives and "add_up" not in collectives


def test_a_union_has_every_key_with_its_total(ranks):
    def expected(size):
        counts = [
            [["x" * (i % 70), i], sum(r + 1 for r in range(len(ranks)) if i < 100 * r)]
            for i in range(min(size, 100 * (len(ranks) - 1)))
        ]
        return sorted(counts)

    totals = [expected(size) for size in (0, 1, 300)]
    assert ranks[0]["unions"] == totals * 2
    assert all(rank["unions"] == [*totals, [], [], []] for rank in ranks[1:])


if __name__ == "__main__":
    be_a_rank(Path(sys.argv[1]))
