"""Patients and copies stay on one side. The target is the row's number, to show where it went."""

import numpy as np
import pandas as pd
import pytest
from support.tables import features, said, targets, warned

import elmix
from elmix.config.tables import TableOptions
from elmix.data.federation import DataContext
from elmix.data.tables.source import table
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.federation.sums import Sums
from elmix.tables.copies import find_originals
from elmix.tables.schema.subjects import names_subjects

DRAW = np.random.default_rng(0)
VISITS = pd.DataFrame(
    {
        "site": np.repeat(["a", "b", "c"], 160),
        "patient_id": np.repeat(DRAW.permutation(120) + 1000, 4),
        "age": np.repeat(DRAW.normal(60, 9, 120).round(1), 4),
        "y": np.arange(480),
    }
)
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(DRAW.integers(60, size=480) * 7, "D")
DATED = VISITS.assign(day=DAYS)


@pytest.fixture
def read(tmp_path):
    def read(frame, files=False, auto=True, **options):
        path = tmp_path / "t.csv"
        if files:
            (path := tmp_path / "sites").mkdir(exist_ok=True)
            for name, rows in frame.groupby("site"):
                rows.to_csv(path / f"{name}.csv", index=False)
        else:
            frame.to_csv(path, index=False)
        options = TableOptions.parse({"path": str(path), "site": "site", "target": "y", **options})
        rules = {"folds": 4 * auto, "auto_rules": auto, "may_refit": auto}
        return table(options, DataContext(Sums(Group(), auto), 0, 3, True, **rules))

    return read


def placed(frame, federation):
    """The frame, with each row's side, fold and key among the test rows."""
    where = pd.DataFrame({"side": "none", "fold": -1, "key": -1}, index=frame.y.unique())
    for site in federation.sites:
        train, test = targets(federation, site.train), targets(federation, site.test)
        where.loc[train, "side"], where.loc[test, "side"] = "train", "test"
        if site.heldout:
            where.loc[targets(federation, site.heldout), "side"] = "heldout"
        if site.folds is not None and site.spare is not None:
            where.loc[train + targets(federation, site.spare), "fold"] = site.folds.tolist()
        if site.test_groups is not None:
            where.loc[test, "key"] = site.test_groups.tolist()
    return frame.join(where, on="y")


def assert_whole(rows, column="patient_id"):
    used = rows[rows.side != "none"]
    assert used.groupby(column).side.nunique().max() == 1
    assert rows.groupby(column).fold.nunique().max() == 1
    assert set(rows.fold) == set(rows.fold[rows.side == "train"]) == {0, 1, 2, 3}
    tested = rows[rows.side == "test"]
    assert tested.key.min() >= 0 and tested.groupby(column).key.nunique().max() == 1


@pytest.mark.parametrize("files", [False, True])
@pytest.mark.parametrize("options", [{}, {"drop": "patient_id"}, {"split_by": "patient_id"}])
def test_patients_stay_whole_and_the_run_says_so(read, files, options):
    federation = read(VISITS, files, **options)
    rows = placed(VISITS, federation)
    assert_whole(rows)
    assert (rows.side == "test").mean() == pytest.approx(0.2, abs=0.03)
    assert rows.key[rows.side == "test"].nunique() == (rows.side == "test").sum() / 4
    assert ("data.group=false" in said(federation)) == ("split_by" not in options)


@pytest.mark.parametrize("name", ["subject", "MRN", "pat_key", "name", "visit_id"])
@pytest.mark.parametrize("form", ["{}", "P-{}"])
def test_a_repeating_identifier_is_found_and_is_no_feature(read, name, form):
    frame = VISITS.drop(columns="patient_id").assign(**{name: VISITS.patient_id.map(form.format)})
    federation = read(frame)
    assert_whole(placed(frame, federation), name)
    assert list(features(federation)) == ["age"]


def test_names_of_subjects():
    assert all(map(names_subjects, ["USUBJID", "Patient No.", "patientID", "id_patient", "PTID"]))
    assert not any(map(names_subjects, ["patients", "PT", "doctor_id", "patient_age", "family"]))


def test_a_frames_coded_identifier_is_not_taken_for_a_category():
    frame = VISITS.assign(patient_id=VISITS.patient_id.map("00{}".format))
    settings = {"rounds": 1, "agent.shared_steps": 1, "measure_alone": False}
    run = elmix.fit(frame, "y", "site", out=False, **settings)
    assert len(run.predict(frame[["site", "age"]])) == len(frame)


@pytest.mark.parametrize("options", [{"group": False}, {"split": "rows"}, {"rules_version": 2}])
def test_the_guess_can_be_turned_off(read, options):
    federation = read(VISITS, **options)
    assert placed(VISITS, federation).groupby("patient_id").side.nunique().max() == 2
    assert federation.sites[0].test_groups is None


def test_plain_rules_follow_only_a_named_group(read):
    frame = VISITS.rename(columns={"patient_id": "cage"})
    federation = read(frame, auto=False, group="Cage")
    rows = placed(frame, federation)
    assert rows.groupby("cage").side.nunique().max() == 1 and rows.side.nunique() == 3
    assert "cage" not in features(federation)
    assert read(VISITS, auto=False).sites[0].test_groups is None


def test_the_patient_is_chosen_among_several_identifiers(read):
    frame = VISITS.assign(doctor_id=np.arange(480) % 25, visit_id=np.arange(480) // 2)
    assert_whole(placed(frame, read(frame)))


def test_a_few_values_are_only_warned_of(read):
    federation = read(VISITS.assign(patient_id=np.arange(480) // 80))
    assert "too few values to split by" in warned(federation)
    restarting = VISITS.assign(patient_id=np.arange(480) % 8)
    assert_whole(placed(restarting, read(restarting)))
    assert all(len(site.test) == 32 for site in federation.sites)


@pytest.mark.parametrize("files", [False, True])
def test_a_patient_who_attends_several_sites_stays_whole(read, files):
    frame = VISITS.assign(site=list("abcd") * 120)
    written = frame.assign(
        patient_id=np.where(frame.site == "a", "00", "") + frame.patient_id.map(str)
    )
    assert_whole(placed(frame, read(written, files, **{"group": "patient_id"} if files else {})))


def test_identifiers_that_restart_leave_each_site_its_share(read):
    sizes = {"a": 90, "b": 20, "c": 10}
    frame = VISITS.assign(site=np.repeat([*sizes], [4 * size for size in sizes.values()]))
    frame["patient_id"] = frame.groupby("site").cumcount() // 4 + 1
    tested = [len(site.test) / 4 for site in read(frame).sites]
    assert tested == pytest.approx([18, 4, 2], abs=1)


@pytest.mark.parametrize("gap", ["", "unknown", -1])
def test_rows_with_no_identifier_are_dealt_one_by_one(read, gap):
    has_none = VISITS.index % 160 < 80
    frame = VISITS.assign(patient_id=VISITS.patient_id.astype(object).mask(has_none, gap))
    rows = placed(frame, read(frame))
    assert_whole(rows[~has_none])
    assert (rows.side[has_none] == "test").mean() == pytest.approx(0.2, abs=0.05)


def test_a_site_with_one_patient_trains_every_member(read):
    frame = VISITS.assign(patient_id=VISITS.patient_id.mask(VISITS.site == "c", 7))
    site = read(frame).sites[2]
    assert len(site.test) == 0 and site.folds.bincount().tolist() == [40] * 4


def test_too_few_groups_for_folds_are_warned_of(read):
    federation = read(VISITS.assign(ward=np.arange(480) % 3), group="ward")
    assert '"ward" has too few values for 4 folds' in warned(federation)


def test_a_table_with_no_sites_keeps_its_patients_whole(read):
    frame = VISITS.drop(columns="site")
    assert_whole(placed(frame, read(frame, site=None)))


@pytest.mark.parametrize("column", ["patient_id", "day"])
def test_given_test_rows_know_their_group_or_else_their_date(read, tmp_path, column):
    given = DATED[["site", "age", "y", *{"day", column}]]
    given.to_csv(tmp_path / "test.csv", index=False)
    rows = placed(given, read(DATED, test=str(tmp_path / "test.csv")))
    assert rows.groupby(column).key.nunique().max() == 1
    assert rows.key.nunique() == given[column].nunique()


def test_dates_stay_whole_where_patients_allow(read):
    assert_whole(placed(DATED, read(DATED)))
    one_day = DATED.assign(day=DATED.groupby("patient_id").day.transform("first"))
    assert_whole(placed(one_day, read(one_day)), "day")


@pytest.mark.parametrize("files", [False, True])
@pytest.mark.parametrize("options", [{}, {"group": "patient_id"}])
def test_by_time_the_test_rows_are_later_and_of_other_patients(read, files, options):
    federation = read(DATED, files, time="day", **options)
    rows = placed(DATED, federation)
    assert_whole(rows)  # so every row has a fold for the refit
    assert rows.day[rows.side == "train"].max() < rows.day[rows.side == "test"].min()
    assert (rows.side == "test").mean() > 0.07 and "wait for the refit" in said(federation)


def test_a_forecast_is_tested_on_the_same_shops(read):
    frame = DATED.rename(columns={"patient_id": "shop_id"})
    rows = placed(frame, read(frame, time="day"))
    assert_whole(rows, "day")
    assert set(rows.side) == {"train", "test"}


def test_sites_that_are_all_late_or_all_early_take_part(read):
    year = np.r_[1990 + np.arange(400) // 16, 2030 + np.arange(80) // 8]
    frame = VISITS.assign(site=np.repeat([*"abc"], [100, 300, 80]), year=year)
    frame = frame.drop(columns="patient_id")
    federation = read(frame, time="year")
    rows = placed(frame, federation)
    assert set(rows.side[rows.site == "a"]) == {"train"}
    assert set(rows.year[(rows.site == "c") & (rows.side == "test")]) == {2038, 2039}
    assert 'every row of site "c"' in warned(federation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "patient"}, 'data.group: no column "patient"'),
        ({"time": "date"}, 'data.time: no column "date"'),
        ({"group": "Y"}, "already the target"),
        ({"time": "SITE"}, "already the target, the site"),
        ({"group": "day", "time": "day"}, "is the time"),
        ({"group": "region"}, "only one value at each site"),
        ({"time": "region"}, "no dates or numbers"),
        ({"group": "patient_id", "split": "rows"}, "unset data.split"),
        ({"group": "patient_id", "split_by": "age"}, "other groups"),
        ({"time": "day", "split_by": "age"}, "unset data.split"),
    ],
)
def test_what_cannot_be_done_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(DATED.assign(region=DATED.site + "x"), **options)


@pytest.mark.parametrize("how", ["one table", "files", "no sites", "across sites"])
def test_copies_stay_together_whatever_their_number_or_dropped_column(read, how):
    frame = pd.concat([VISITS[::4].drop(columns="patient_id")] * 4, ignore_index=True)
    frame = frame.assign(n=DRAW.permutation(480), batch=np.arange(480) // 120)
    if how == "across sites":
        frame["site"] = DRAW.choice([*"abc"], 480)
    options = {"site": None} if how == "no sites" else {}
    if how == "files":
        frame["n"] = frame.groupby("site").cumcount()
    federation = read(frame, how == "files", drop="batch", **options)
    sides = [
        {y for site in federation.sites for y in targets(federation, getattr(site, part))}
        for part in ("train", "test")
    ]
    assert not sides[0] & sides[1] and len(sides[1]) == pytest.approx(24, abs=1)
    assert_whole(placed(frame, federation), "y")
    assert "360 rows are copies" in said(federation)


def test_copies_under_two_identifiers_join_those_patients(read):
    frame = pd.concat([VISITS, VISITS.assign(patient_id=VISITS.patient_id + 500)])
    federation = read(frame)
    train, test = (
        {*targets(federation, rows)}
        for rows in (federation.sites[0].train, federation.sites[0].test)
    )
    assert test and not train & test


def test_rows_that_are_equal_by_chance_are_no_copies():
    draw, sites = np.random.default_rng(1), np.zeros(2000, int)
    outcome, rows = [draw.integers(2, size=2000) + 0.0], np.arange(2000)
    few = list(draw.integers(3, size=(6, 2000)) + 0.0)
    assert (find_originals(few, outcome, sites) == rows).all()
    # Replicates of 40 settings, whose columns depend on each other.
    settings = list(draw.normal(size=(6, 40))[:, draw.integers(40, size=2000)])
    assert (find_originals(settings, outcome, sites) == rows).all()
    measured = list(np.tile(draw.normal(size=(3, 1000)), 2))
    assert (find_originals(measured, [np.tile(outcome[0][:1000], 2)], sites) == rows % 1000).all()


def test_no_total_counts_a_narrow_range_of_hashes(read, monkeypatch):
    asked, total = [], Sums.total

    def watched(sums, what, shares):
        if what == "rows below cuts" and isinstance(shares, np.ndarray):
            asked.append(len(np.unique(shares)))
        return total(sums, what, shares)

    monkeypatch.setattr(Sums, "total", watched)
    read(VISITS, files=True)
    assert len(asked) == 2 and max(asked) <= 66  # once for the split, and once for the folds
