"""Numbers that stand for a missing value."""

import numpy as np
import pandas as pd
import pytest
from support.tables import features, load, targets, warned, write, write_folder

from elmix.tables.encoding import RowEncoder
from elmix.tables.schema.codes import find_codes

DRAW = np.random.default_rng(0)
ROWS = [
    {"site": "abc"[i % 3], "x": round(x, 1), "z": round(z, 1), "price": round(2 * x, 1)}
    for i, (x, z) in enumerate(DRAW.uniform(1, 9, (120, 2)).tolist())
]


def having(rows=ROWS, **cells):
    """Each column's new cells, by row."""
    return [row | {n: by[i] for n, by in cells.items() if i in by} for i, row in enumerate(rows)]


CODED = having(x=dict.fromkeys(range(0, 120, 7), -200), price=dict.fromkeys(range(0, 120, 5), -200))


@pytest.mark.parametrize(
    ("ordinary", "added", "expected"),
    [
        (DRAW.normal(15, 9, 200), [-200] * 9, {-200: True}),
        (DRAW.uniform(600, 2000, 200), [-200] * 900, {-200: True}),
        (DRAW.normal(15, 9, 200), [999.9, -9999] * 2, {999.9: True, -9999: True}),
        (DRAW.integers(0, 18, 200), [98, 99] * 4, {98: True, 99: True}),
        (DRAW.normal(0, 1, 200), [9.96921e36] * 2, {9.96921e36: True}),
        (DRAW.integers(0, 2, 200), [-9] * 4, {-9: True}),
        (DRAW.uniform(0, 40, 200), [365] * 30, {365: False}),
        (DRAW.integers(1, 3, 200), [9] * 8, {9: False}),
        (np.arange(361), [999] * 9, {999: True}),
        (np.arange(-20, 40), [-99.9] * 9, {-99.9: True}),
        (np.arange(-100, -40), [-200] * 9, {-200: True}),
        (np.arange(-90, 90), [-999.25] * 9, {-999.25: True}),
        (np.arange(0, 5000, 50), [9999] * 9, {9999: False}),
        ([*range(30)] * 9, [255] * 9, {255: False}),
        ([1, 2, 3, 4, 5] * 9, [9] * 9, {9: False}),
        ([1, 2, 3, 4, 5] * 9, [-9, -8, -1] * 3, {-9: False, -8: False, -1: False}),
        (np.arange(0, 9999, 100), [9999] * 90, {}),
        ([9.99, 19.99, 29.99] * 9, [99.99] * 9, {}),
        ([199, 299, 399] * 9, [999] * 9, {}),
        (DRAW.normal(15, 9, 200), [-999], {}),
        (DRAW.uniform(100, 140, 200), [0] * 50, {}),
        (DRAW.integers(18, 95, 200), [99] * 5, {}),
        (DRAW.lognormal(3, 1.5, 2000).round(), [], {}),
        (DRAW.integers(-9, 20, 200), [], {}),
        ([], [np.nan, np.inf, np.inf], {}),
    ],
)
def test_which_numbers_are_codes_and_which_plainly(ordinary, added, expected):
    assert find_codes(np.append(np.float64(ordinary), added)) == expected


@pytest.mark.parametrize("save", [write, write_folder])
def test_the_basic_rules_warn_and_give_a_key_that_works(tmp_path, save):
    path, site = save(tmp_path / "t", CODED), "site" if save is write else None
    federation = load(path, site=site, missing="unknown")
    assert '-200 repeats far from the other values of "price" (24 rows), "x" (18' in warned(
        federation
    )
    assert "data.missing=[unknown,-200]" in warned(federation)
    assert -200 in targets(federation, federation.sites[0].train)
    for settled in ({"missing": [-200]}, {"not_missing": [-200]}):
        assert "-200" not in warned(load(path, site=site, **settled))


def test_the_automatic_rules_count_a_plain_code_as_missing(tmp_path):
    path = write(tmp_path / "t.csv", CODED)
    federation, told = load(path, auto=True), load(path, auto=True, missing=[-200])
    assert "counts as missing, in predictions too; data.not_missing=[-200]" in warned(federation)
    for ours, theirs in zip(federation.sites, told.sites, strict=True):
        assert ours.train.x.equal(theirs.train.x)
        assert ours.train.y.equal(theirs.train.y)
    for kept in ({"not_missing": [-200]}, {"rules_version": 1}):
        assert features(load(path, auto=True, **kept))["x"]["centre"] < 0


def test_rows_to_predict_have_the_same_codes_even_in_another_column(tmp_path):
    encoder = RowEncoder.from_json(load(write(tmp_path / "t.csv", CODED), auto=True).encoding)
    rows = pd.DataFrame({"x": [-200, None, -199], "z": [-200, None, -199]})
    coded, empty, real = encoder.encode(encoder.read(rows)).tolist()
    assert coded == empty != real


def test_a_code_of_the_table_counts_where_it_stands_once(tmp_path):
    rows = having(x={3: -200, 4: -200, 5: -200}, price={9: -200})
    federation = load(write(tmp_path / "t.csv", rows), auto=True)
    assert '"price" (1 row)' in warned(federation)
    assert "dropped 1 row with no target" in federation.notes


@pytest.mark.parametrize(
    ("value", "elsewhere"), [(99, range(80, 120)), (99, range(49, 1049, 25)), (-9, range(-10, 30))]
)
def test_a_number_that_is_ordinary_at_another_site_is_no_code(tmp_path, value, elsewhere):
    at_b = dict(zip(range(1, 120, 3), elsewhere, strict=True))
    rows = having(x={0: value, 3: value, 6: value} | at_b)
    federation = load(write_folder(tmp_path, rows), site=None, auto=True)
    assert "repeats" not in warned(federation)
    assert features(federation)["x"]["missing_codes"] == []


def test_a_code_may_be_of_the_size_of_the_values_if_it_is_far_outside_their_range(tmp_path):
    rows = having(x={i: 840 + i % 20 for i in range(120)} | dict.fromkeys((0, 3, 6), 999.9))
    federation = load(write_folder(tmp_path, rows), site=None, auto=True)
    assert features(federation)["x"]["missing_codes"] == [999.9]


@pytest.mark.parametrize(
    ("task", "classes"), [("auto", ["0", "1"]), ("classification", ["0", "1", "-99"])]
)
def test_a_code_among_classes_goes_unless_classes_were_asked_for(tmp_path, task, classes):
    rows = having(price={i: i % 2 if i % 10 else -99 for i in range(120)})
    federation = load(write(tmp_path / "t.csv", rows), auto=True, task=task)
    assert federation.encoding["target"]["classes"] == classes
    assert "-99 repeats" in warned(federation)
