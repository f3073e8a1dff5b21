"""The target of these tables is the row's number, which shows where each row went."""

import pytest
from support.tables import contents, features, load, made_up_rows, said, targets, warned, write

from elmix.errors import InputError

ROWS = [
    row | {"price": index, "ward": f"w{index // 6}", "week": index // 15}
    for index, row in enumerate(made_up_rows(300))
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write(tmp_path_factory.mktemp("splits") / "t.csv", ROWS)


def parts(federation):
    train = [row for site in federation.sites for row in targets(federation, site.train)]
    test = [row for site in federation.sites for row in targets(federation, site.test)]
    return train, targets(federation, federation.heldout.rows) if federation.heldout else [], test


SPLITS = [
    ({"split": "rows"}, "price"),
    ({}, "day"),
    ({"drop": "day", "split": "groups", "split_by": "day"}, "day"),
    ({"split_by": "ward"}, "ward"),
    ({"split_by": "day"}, "day"),
    ({"split": "time"}, "day"),
    ({"split": "time", "split_by": "week"}, "week"),
]


@pytest.mark.parametrize(("options", "column"), SPLITS)
def test_shares_are_met_and_no_group_is_on_two_sides(path, options, column):
    train, heldout, test = parts(load(path, **options))
    assert [len(train), len(heldout), len(test)] == [210, 30, 60]
    groups = [{ROWS[row][column] for row in part} for part in (train, heldout, test)]
    assert sum(map(len, groups)) == len({row[column] for row in ROWS})
    is_in_order = max(train) < min(heldout) and max(heldout) < min(test)
    assert is_in_order == (options.get("split") == "time" or options == {"split_by": "day"})


@pytest.mark.parametrize("options", [options for options, _ in SPLITS])
def test_without_heldout_rows_they_train_and_the_test_rows_stay(path, options):
    train, heldout, test = parts(load(path, **options))
    more, none, same = parts(load(path, **options, heldout_share=0))
    assert (sorted(more), none, same) == (sorted(train + heldout), [], test)


def test_a_dropped_date_steers_nothing_but_is_pointed_out(path):
    federation = load(path, drop="day")
    assert parts(federation) == parts(load(path, split="rows"))
    assert "data.split_by=day" in warned(federation)


def test_the_seed_chooses_the_split(path):
    assert parts(load(path, seed=1))[2] != parts(load(path, seed=2))[2]


def test_heldout_rows_know_their_site(path):
    federation = load(path)
    assert federation.heldout.sites.tolist() == [row % 3 for row in parts(federation)[1]]


def test_a_group_column_is_no_feature_and_the_cut_in_time_is_said(path):
    assert "ward" not in features(load(path, split_by="ward"))
    text = said(load(path, split_by="day"))
    assert f"from {ROWS[240]['day']}" in text or f"after {ROWS[239]['day']}" in text


def test_only_training_rows_are_fitted(path, tmp_path):
    before = load(path)
    train = set(parts(before)[0])
    changed = [r if r["price"] in train else r | {"income": 7, "drink": "new"} for r in ROWS]
    assert features(load(write(tmp_path / "t.csv", changed))) == features(before)


def test_rows_with_no_date_do_not_take_the_dated_ones_place(tmp_path):
    rows = [row | {"day": None} if row["price"] >= 60 else row for row in ROWS]
    federation = load(write(tmp_path / "t.csv", rows))
    test = parts(federation)[2]
    assert len(test) == pytest.approx(60, abs=2)
    assert sum(row < 60 for row in test) < 30


def test_tiny_sites_work_or_are_refused_by_name(tmp_path):
    rows = [*ROWS[:-1], ROWS[-1] | {"site": "tiny"}]
    path = write(tmp_path / "t.csv", rows)
    for split in ("rows", "auto"):
        federation = load(path, split=split)
        tiny = federation.sites[federation.names.index("tiny")]
        assert (len(tiny.train), len(tiny.test)) == (1, 0)
        assert 'no test rows at "tiny"' in warned(federation)
    with pytest.raises(InputError, match='every row of site "tiny"'):
        load(path, split="time")


@pytest.mark.parametrize(
    ("options", "size", "repeats", "overlaps"),
    [
        ({}, 70, False, False),
        ({"rows_per_agent": 20}, 20, False, False),
        ({"rows_per_agent": 150}, 150, False, True),
        ({"replacement": True}, 70, True, True),
    ],
)
def test_a_table_with_no_sites_is_dealt_out(path, options, size, repeats, overlaps):
    federation = load(path, site=None, drop="site", **options)
    train, heldout, test = parts(federation)
    samples = [set(targets(federation, site.train)) for site in federation.sites]
    assert federation.names == ["0", "1", "2"]
    assert [len(site.train) for site in federation.sites] == [size] * 3
    assert (len(samples[0]) < size) == repeats
    assert bool(samples[0] & samples[1]) == overlaps
    assert not set(train) & {*heldout, *test}
    assert contents(federation)["0 test"] == contents(federation)["2 test"]
    assert federation.heldout.sites.tolist() == [-1] * 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"agents": 211}, "too few for 211 agents"),
        ({"rows_per_agent": 211}, "data.replacement"),
        ({"side_columns": "week"}, "data.site"),
    ],
)
def test_dealing_refuses(path, options, message):
    with pytest.raises(InputError, match=message):
        load(path, site=None, **options)
