"""Reading `data.event`, and noticing a table that needs it."""

import numpy as np
import pytest
from support.survival import followed
from support.tables import contents, features, load, said, warned

from elmix.errors import InputError

ROWS = followed(160)


def read(tmp_path, rows, apart=False, **options):
    options = {"target": "days", "event": "died", **options}
    if not apart:
        rows.to_csv(tmp_path / "rows.csv", index=False)
        return load(tmp_path / "rows.csv", auto=True, totals_only=True, **options)
    for site, own in rows.groupby("site"):
        own.drop(columns="site").to_csv(tmp_path / f"{site}.csv", index=False)
    return load(tmp_path, auto=True, totals_only=True, site=None, **options)


def timeline(federation):
    return federation.encoding["target"]["timeline"]


def events(federation):
    return {s.name: int(s.train.y[:, 1].sum() + s.test.y[:, 1].sum()) for s in federation.sites}


@pytest.mark.parametrize(
    "words",
    [(1, 2), (False, True), ("FALSE", "TRUE"), ("no", "Yes"), (0.0, 1.0), ("Alive", "dead")],
)
def test_every_coding_gives_the_same_rows_and_the_event_is_no_feature(tmp_path, words):
    coded = read(tmp_path, ROWS.assign(died=ROWS.died.map(dict(enumerate(words)))))
    assert contents(coded) == contents(read(tmp_path, ROWS))
    assert set(features(coded)) == {"x", "arm", "noise"}
    assert not warned(coded)


@pytest.mark.parametrize(("first", "meaning"), [(0, "an event"), (1, "censored")])
def test_a_site_of_only_ones_is_read_as_the_others_are_and_is_told(tmp_path, first, meaning):
    rows = ROWS.assign(died=(ROWS.died + first).where(ROWS.site != "b", 1))
    federation = read(tmp_path, rows, apart=True, heldout_share=0)
    assert events(federation) == {**ROWS.groupby("site").died.sum(), "b": 0 if first else 40}
    assert f'b.csv: "died" is 1 in every row, which was read as {meaning}' in warned(federation)


def test_a_row_without_its_time_or_its_status_is_dropped(tmp_path):
    rows = ROWS.assign(died=ROWS.died.where(ROWS.index > 2), days=ROWS.days.where(ROWS.index != 9))
    assert "dropped 4 rows with no target or no event status" in said(read(tmp_path, rows))


def test_a_few_whole_times_are_no_classes(tmp_path):
    federation = read(tmp_path, ROWS.assign(days=np.ceil(ROWS.days / 300)))
    assert federation.task.kind == "survival" and timeline(federation)["ends"] == [1, 2, 3, 4]


def test_the_test_rows_have_no_say_in_the_timeline(tmp_path):
    first = read(tmp_path, ROWS)
    tested = np.concatenate([site.test.y[:, 0] for site in first.sites])
    is_test = np.isin(ROWS.days.astype(np.float32), tested)
    changed = read(tmp_path, ROWS.assign(died=ROWS.died.where(~is_test, 1)))
    assert is_test.sum() == 32 and timeline(changed) == timeline(first)


def at_row_5(name, value):
    return ROWS.assign(**{name: ROWS[name].astype(object).where(ROWS.index != 5, value)})


@pytest.mark.parametrize(
    ("rows", "options", "error"),
    [
        (at_row_5("days", -3.5), {}, r'line 7.*"days" has "-3.5".*from 0'),
        (at_row_5("died", 3), {}, r'line 7.*"died" has "3".*as 0 and 1'),
        (at_row_5("died", "lost"), {}, r'line 7.*"died" has "lost"'),
        (at_row_5("died", 2), {}, "both 0 and 2.*several kinds of event"),
        (ROWS.assign(died=0), {}, "have 0 events, and it takes 5"),
        (ROWS.assign(days=0), {}, 'every time in "days" is 0'),
        (ROWS.assign(days="2024-01-31"), {}, "length of time.*holds date"),
        (ROWS, {"event": "dead"}, 'data.event: no column "dead"'),
        (ROWS, {"event": "days"}, "already named in data.target"),
        (ROWS, {"weight": "died"}, "already named in data.weight"),
        (ROWS, {"target": ["days", "x"]}, "it is one column"),
        (ROWS, {"task": "regression"}, "unset data.task"),
    ],
)
def test_bad_times_codes_and_settings_are_refused(tmp_path, rows, options, error):
    with pytest.raises(InputError, match=error):
        read(tmp_path, rows, **options)


@pytest.mark.parametrize(
    ("time", "status", "target", "warns"),
    [
        ("days", "died", "days", True),
        ("futime", "status", "futime", True),
        ("y", "censored", "y", True),
        ("time", "status", "status", True),
        ("price", "status", "price", False),
        ("days", "female", "days", False),
        ("tenure", "churn", "churn", False),
    ],
)
def test_a_table_that_looks_censored_is_warned_of(tmp_path, time, status, target, warns):
    rows = ROWS.rename(columns={"days": time, "died": status})
    warning = warned(read(tmp_path, rows, target=target, event=None))
    assert (f'"{time}" as the time and "{status}" as its status' in warning) == warns
