"""With `totals_only`, tables are read as they are from each site's summaries."""

import numpy as np
import pytest
import torch
from support.tables import contents, features, load, made_up_rows, warned, write, write_folder

from elmix.distributed.group import Group
from elmix.federation.sums import Sums
from elmix.tables.encoding import RowEncoder
from elmix.tables.scale_totals import pool_totals
from elmix.tables.scaling import pool
from elmix.tables.sites import Sites

SITES = list("abcde")
ROWS = made_up_rows(300, SITES)
# For each site, the count, the mean and the standard deviation.
MOMENTS = {
    "usual": [(50, 5, 2), (9, 7, 3), (200, -1, 2)],
    "other units": [(50, 5, 2), (900, 7e3, 3e3), (20, 4, 2), (30, 6, 1)],
    "two absurd": [(9, 5, 2)] * 7 + [(9, 5e6, 2e6), (9, -5e3, 2e3)],
    "a year with two digits": [(9, 2047, 3), (9, 2049, 3), (9, 2048, 2), (9, 19, 3), (9, 2050, 1)],
    "seconds": [(9, 1.7e9 + 1e4 * site, 1e5) for site in range(5)],
    "one of two absurd": [(9, -1e9, 1), (9, 5, 1)],
    "constant": [(9, 0.1, 0), (7, 0.1, 0), (0, 0, 0)],
    "zero": [(9, 0, 0)] * 3,
    "varies at one site": [(9, 5, 0)] * 6 + [(90, 5.01, 0.1)],
    "constant at each site": [(9, 37.51, 0), (9, 37.58, 0), (9, 37.62, 0), (9, 3755, 0)],
    "huge": [(9, 1e99, 1e99), (9, -2e99, 1e99), (9, 3e99, 2e99)],
    "tiny": [(9, 1e-90, 1e-90), (9, -2e-90, 1e-90), (9, 3e-90, 2e-90)],
    "no values": [(0, 0, 0)] * 3,
}


@pytest.mark.parametrize("case", MOMENTS)
def test_scales_from_totals_are_those_from_summaries(case):
    moments = np.array(MOMENTS[case], float) ** [1, 1, 2]
    sites = Sites([["a"]], [], None)
    (scale,), is_absurd = pool_totals(moments[:, None], sites, Sums(Group(), totals_only=True))
    if (expected := pool(moments)) is None:
        assert scale is None
        return
    assert np.flatnonzero(is_absurd).tolist() == expected.absurd
    assert [scale.centre, scale.scale] == pytest.approx([expected.centre, expected.scale], 1e-9, 0)


def varied(index, row):
    turn = index // len(SITES)
    return row | {
        "empty": None,
        "token": f"k{index}x",
        "number": 100 + turn,
        "ward_id": turn % 3,
        "patient_id": turn % 30,
        "level": "<0.5" if turn % 3 == 0 else turn,
        "mixed": ["low", "high", "none given", "n/k", 1, 2][turn % 6],
        "grade": turn % 4,
        "height": (170 + turn % 17) * (1000 if row["site"] == "c" else 1),
        "income": -999 if index % 9 == 0 else row["income"],
        "drink": "Thé" if turn % 7 == 0 else row["drink"],
    }


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("target", ["price", "grade", "drink"])
@pytest.mark.parametrize(("save", "site"), [(write, "site"), (write, None), (write_folder, None)])
def test_rows_and_notes_are_the_same(tmp_path, save, site, target, auto):
    path = save(tmp_path / "t", [varied(*each) for each in enumerate(ROWS)])
    summed, plain = (
        load(path, site=site, target=target, auto=auto, totals_only=only) for only in (True, False)
    )
    assert summed.notes == plain.notes
    torch.testing.assert_close(contents(summed), contents(plain), atol=1e-5, rtol=0)


def with_doctors(names):
    return [
        row | {"doctor": names.get(row["site"], "locum") if index // 5 % 2 else "locum"}
        for index, row in enumerate(ROWS)
    ]


@pytest.mark.parametrize(("save", "site"), [(write, "site"), (write_folder, None)])
def test_a_lone_category_counts_only_at_its_site(tmp_path, save, site):
    rows = with_doctors({"a": "Ames", "b": "Bell"})
    federation = load(save(tmp_path / "t", rows), site=site, totals_only=True)
    assert features(federation)["doctor"]["categories"] == [None, None, "locum"]
    encoder = RowEncoder.from_json(federation.encoding, federation.own_categories)
    is_doctor = [f.name == "doctor" for f in encoder.features for _ in range(f.width)]
    frame = encoder.read([rows[0] | {"doctor": name} for name in ("AMES", "Ames", "Bell", "Bell")])
    inputs = encoder.encode(frame, ["a", "b", "b", ()])[:, is_doctor]
    assert inputs.sum(1).tolist() == [1, 0, 1, 0]
    trained = [site.train.x[:, is_doctor][:, :2].amax(0) for site in federation.sites]
    assert torch.equal(torch.stack(trained[:2]), inputs[[0, 2], :2])
    assert not torch.stack(trained[2:]).any()


def test_a_site_is_warned_of_its_own_spelling(tmp_path):
    path = write_folder(tmp_path / "t", with_doctors({"a": "locum."}))
    assert 'count as different values; found "locum."' in warned(load(path, totals_only=True))


def test_side_information_leaves_no_hash_and_still_places_a_site(tmp_path):
    climates = dict(zip(SITES, ["dry", "wet", "wet", "icy", "wet"], strict=True))
    path = write_folder(tmp_path / "t", [row | {"climate": climates[row["site"]]} for row in ROWS])
    federation = load(path, side_columns="climate", totals_only=True)
    assert federation.encoding["side_features"][0]["categories"] == [None, None, "wet"]
    encoder = RowEncoder.from_json(federation.encoding)
    assert encoder.side({"climate": "icy"}, federation.side.columns).tolist() == [[0, 1, 0]]


def test_the_search_for_a_cut_stops_short_of_a_groups_hash(tmp_path, monkeypatch):
    def total(sums, what, shares, total=Sums.total):
        if what == "rows below cuts" and isinstance(shares, np.ndarray):
            steps.append(sums.totals_only)
        return total(sums, what, shares)

    monkeypatch.setattr(Sums, "total", total)
    path = write(tmp_path / "t.csv", [row | {"ward": n % 40} for n, row in enumerate(ROWS)])
    steps = []
    summed, plain = (load(path, split_by="ward", totals_only=only) for only in (True, False))
    assert steps.count(True) <= 3 and steps.count(False) >= 8
    assert [len(site.test) for site in summed.sites] == [len(site.test) for site in plain.sites]
