"""Folders of sites, and the side, held-out and test tables."""

import pytest
from support.tables import (
    SITES,
    contents,
    load,
    made_up_rows,
    said,
    warned,
    without,
    write,
    write_folder,
)

from elmix.errors import InputError
from elmix.tables.files import assign_files, name_sites

ROWS = made_up_rows()
OTHERS = made_up_rows(12, seed=1)
SIDE = [
    {"site": "Zürich", "lat": 47.4, "kind": "city", "title": "Main shop"},
    {"site": "elsewhere", "lat": 0.5, "kind": "port", "title": "Closed"},
    {"site": 7, "lat": 3.25, "kind": "farm", "title": "Stall"},
    {"site": "NA", "lat": -22.5, "kind": "city", "title": "Branch"},
]


@pytest.fixture
def path(tmp_path):
    return write(tmp_path / "t.csv", ROWS)


def test_a_folder_or_glob_gives_the_result_of_one_table(path, tmp_path):
    folder = write_folder(tmp_path / "sites", ROWS)
    own = without([row for row in ROWS if row["site"] == "NA"], "site")
    shuffled = [{name.upper(): row[name] for name in reversed(row)} for row in own]
    write(tmp_path / "sites/NA.csv", shuffled, encoding="utf-16", delimiter="\t")
    for clutter in ("README.txt", ".hidden.csv", "~$open.xlsx", "plot.png"):
        (tmp_path / "sites" / clutter).write_text("not a site")
    for where in (folder, f"{folder}/*.csv"):
        federation = load(where, site=None)
        assert federation.names == SITES
        assert contents(federation) == contents(load(path))
    assert f"{len(federation.heldout.rows)} held-out rows were split off" in said(federation)


def test_files_may_name_their_site_in_a_column(tmp_path):
    for index, site in enumerate(SITES):
        write(tmp_path / f"part{index}.csv", [row for row in ROWS if row["site"] == site])
    assert load(tmp_path).names == SITES
    assert load(tmp_path, site=None).names == ["part0", "part1", "part2"]
    write(tmp_path / "part3.csv", ROWS)
    with pytest.raises(InputError, match=r"part3\.csv holds several sites"):
        load(tmp_path)


def test_a_column_that_one_file_lacks_is_named(tmp_path):
    write_folder(tmp_path, ROWS)
    write(tmp_path / "odd.csv", without(OTHERS, "site", "income"))
    with pytest.raises(InputError, match=r'"income" is in .* but not in .*odd\.csv.*data\.drop'):
        load(tmp_path, site=None)
    assert len(load(tmp_path, site=None, drop="income").names) == 4


def test_paths_that_lead_nowhere(path, tmp_path):
    with pytest.raises(InputError, match=r'data\.path.*did you mean "t\.csv"'):
        load(tmp_path / "t.cvs")
    with pytest.raises(InputError, match=r"data\.heldout: no such file"):
        load(path, heldout=str(tmp_path / "none.csv"))


def test_site_names_from_files():
    assert list(name_sites(["a.b.csv.gz", "c.XLSX"]).values()) == ["a.b", "c"]
    assert list(name_sites(["a/rows.csv", "b/rows.csv"]).values()) == ["a", "b"]
    with pytest.raises(InputError, match="would be the same site"):
        name_sites(["a.csv", "a.xlsx"])


def test_each_file_goes_to_a_rank_that_sees_it():
    one, other = dict.fromkeys("ace", 1), dict.fromkeys("bd", 1)
    assert assign_files([one, one, other, {}]) == [["a", "c"], ["e"], ["b", "d"], []]
    assert assign_files([one | other] * 2) == [["a", "b", "c"], ["d", "e"]]
    with pytest.raises(InputError, match='different files called "a"'):
        assign_files([{"a": 1}, {"a": 2}])


def test_a_few_rows_of_site_na_have_no_site(tmp_path):
    rows = made_up_rows(sites=["3", "10"]) + [OTHERS[0] | {"site": gap} for gap in ("NA", "", "?")]
    federation = load(write(tmp_path / "t.csv", rows))
    assert federation.names == ["3", "10"]
    assert "dropped 3 rows with no site" in warned(federation)
    assert "NA" in load(tmp_path / "t.csv", not_missing="NA").names


def test_notes_stay_short_with_many_sites(tmp_path):
    rows = made_up_rows(1200, sites=[f"site {index}" for index in range(300)])
    assert len(said(load(write(tmp_path / "t.csv", rows)))) < 1500


def test_other_tables_in_the_folder_are_not_sites(tmp_path):
    write_folder(tmp_path, ROWS)
    federation = load(
        tmp_path,
        site=None,
        side=write(tmp_path / "side.csv", SIDE),
        heldout=write(tmp_path / "heldout.csv", [*OTHERS[:3], OTHERS[3] | {"site": "other"}]),
        test=write(tmp_path / "test.csv", OTHERS[1:], delimiter=";"),
    )
    assert federation.names == SITES
    assert [(len(s.train), len(s.test)) for s in federation.sites] == [(30, 3), (30, 4), (30, 4)]
    assert federation.heldout.sites.tolist() == [0, 1, 2, -1]
    assert federation.side.columns == ["kind=city", "kind=farm", "lat"]
    assert federation.side.values.tolist() == [[0, 1, 3.25], [1, 0, -22.5], [1, 0, 47.4]]
    assert '"other"' in warned(federation)


def test_heldout_and_test_tables_need_no_sites(path, tmp_path):
    other = write(tmp_path / "other.csv", without(OTHERS, "site"))
    federation = load(path, heldout=other, test=other)
    assert federation.heldout.sites.tolist() == [-1] * 12
    assert all(site.test.x.equal(federation.heldout.rows.x) for site in federation.sites)


def test_side_columns_are_constant_and_no_features(path, tmp_path):
    rows = [row | {"Height": len(row["site"]) * 1.5} for row in ROWS]
    rows[0]["Height"] = None
    federation = load(write(tmp_path / "tall.csv", rows), side_columns="height")
    assert federation.side.values.tolist() == [[4.5], [3.0], [9.0]]
    assert contents(federation) == contents(load(path))
    with pytest.raises(InputError, match=r'"income" must be constant.*site "007".*line 2.*line 5'):
        load(path, side_columns="income")


def test_a_side_table_covers_every_site(path, tmp_path):
    side = write(tmp_path / "side.csv", SIDE)
    assert load(path, side=side, side_columns="lat").side.columns == ["lat"]
    with pytest.raises(InputError, match='lacks the sites "NA"'):
        load(path, side=write(tmp_path / "side.csv", SIDE[:3]))
    with pytest.raises(InputError, match='site "NA" has no usable "lat"'):
        load(path, side=write(tmp_path / "side.csv", [*SIDE[:3], SIDE[3] | {"lat": "?"}]))
    with pytest.raises(InputError, match=r"no column of \S+ names the sites"):
        load(path, side=write(tmp_path / "side.csv", without(SIDE, *list(SIDE[0])[:1])))


def test_side_information_may_stand_in_a_row_without_a_target(tmp_path):
    rows = [
        row | ({"height": index + 1, "price": None} if index < 3 else {"height": None})
        for index, row in enumerate(made_up_rows())
    ]
    federation = load(write(tmp_path / "t.csv", rows), side_columns="height")
    assert federation.side.values.tolist() == [[1], [2], [3]]
