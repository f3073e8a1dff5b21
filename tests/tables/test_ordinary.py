"""Ordinary columns that were once misread: times, ticks, labels, keys, and a value's spellings."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from support.tables import features, load, said, warned, write, write_folder

from elmix.config.tables import TableOptions
from elmix.tables.agreed.draft import draft_schema
from elmix.tables.encoding import RowEncoder
from elmix.tables.read.cells import Texts
from elmix.tables.read.dates import date_text, parse_dates
from elmix.tables.read.durations import FORMS, parse_duration

COUNT = 360
START = pd.Timestamp("2024-01-01", tz="America/New_York")


def rows_with(name, value):
    """The sites take turns, so `value` gets the site as i % 3."""
    return [
        {"site": "abc"[i % 3], "x": i * 37 % 101 + 0.5, "price": i * 1.25, name: value(i)}
        for i in range(COUNT)
    ]


@pytest.fixture
def having(tmp_path):
    """Loads a file for each site as `elmix fit` does, with one more column."""

    def load_with(name, value, drafted=False, **options):
        rows = rows_with(name, value)
        if drafted:
            table = TableOptions(path=write(tmp_path / "t.csv", rows), target="price", site="site")
            (tmp_path / "schema.yaml").write_text(draft_schema(table))
            options["schema"] = str(tmp_path / "schema.yaml")
        options = {"auto": True, "totals_only": True, "site": None} | options
        return load(write_folder(tmp_path / "sites", rows), **options)

    return load_with


def encoder_of(federation):
    return RowEncoder.from_json(json.loads(json.dumps(federation.encoding)))


def read(federation, name, *values):
    """Each by itself, as a single row to predict is."""
    encoder = encoder_of(federation)
    return [encoder.read(encoder.open({"x": 1, name: value}))[name][0] for value in values]


def inputs(federation, name, *values):
    encoder = encoder_of(federation)
    frames = (encoder.read(encoder.open({"x": 1, name: value})) for value in values)
    return [encoder.encode(frame)[0, encoder.spans[name]].tolist() for frame in frames]


def kind(federation, name):
    return features(federation).get(name, {}).get("kind")


def race(i):
    return f"{15 + i * 5 % 12}:{i * 7 % 60:02}"


def moment(i):
    return START + pd.Timedelta(hours=17 * i)


@pytest.mark.parametrize(
    ("name", "value", "now", "formerly"),
    [
        ("v", race, "number", "date"),
        ("v", lambda i: pd.Timedelta(hours=5 * (i % 20)), "number", "category"),
        ("v", lambda i: f"{8 + i % 11}:{i % 60:02}", "date", "date"),
        ("duration", lambda i: f"{3 + i % 5}:{i % 60:02}", "number", "date"),
        ("v", lambda i: ["start", "1 week", "2 weeks", "6 months"][i % 4], "category", "category"),
        ("v", lambda i: f"{1990 + i // 12}-Q{i // 3 % 4 + 1}", "date", None),
        ("v", lambda i: moment(i).strftime("%d%b%Y:%H:%M:%S").upper(), "date", None),
        ("v", lambda i: "" if i % 5 else 1, "category", None),
        ("v", lambda i: "1_yes" if i // 3 in (1, 5) else "0_no", "category", None),
        ("v", lambda i: "1 mild" if i // 3 in (1, 5) else "0 none", "category", None),
        ("v", lambda i: "4ER" + "+-"[i % 2] if i % 11 == 4 else i % 11, "category", "number"),
        ("v", lambda i: "1O" if i == 7 else i % 10, "number", "number"),
        ("patientunitstayid", lambda i: 40_000 + i // 9 * 13, None, "number"),
        ("ref", lambda i: f"{i % 3}-{40_000 + i // 9}", None, "category"),
        (
            "who",
            lambda i: "xyz"[i % 3] + "".join("abcdefg"[i // n % 7] for n in (9, 63)),
            None,
            "category",
        ),
        ("ref", lambda i: f"P{i % 3}{i // 3 % 10:03}", None, "category"),
        ("ref", lambda i: f"H-{480_213 + i // 3 % 24}", None, "category"),
        ("icd", lambda i: f"I{i % 3}{i // 3 % 24:02}", "category", "category"),
        ("v", lambda i: f"I{20 + i // 3 % 30}.{i // 3 % 5}", "category", "category"),
        ("ward", lambda i: f"W{i % 3}0{i // 3 % 8}", "category", "category"),
    ],
)
def test_what_a_column_is_now_and_was_for_older_runs(having, name, value, now, formerly):
    assert kind(having(name, value), name) == now
    assert kind(having(name, value, rules_version=3), name) == formerly


@pytest.mark.parametrize(
    ("text", "seconds", "form"),
    [
        ("3 days 04:00:00", 273_600, "days"),
        ("1 day, 1:41:00", 92_460, "days"),
        ("-1 days +23:00:00", -3600, "days"),
        ("-1 day, 23:00:00", -3600, "days"),
        ("-1h 30m", -5400, "hours"),
        ("P1DT90M", 91_800, "days"),
        ("38w 2d", 268 * 86_400, "weeks"),
        ("25:41", 1541, "minutes"),
        ("1:23.5", 83.5, "minutes"),
        ("1:02:03", 3723, "clock"),
        ("5 m", 300, "unsure"),
    ],
)
def test_durations(text, seconds, form):
    assert parse_duration(text) == (seconds, FORMS.index(form))


@pytest.mark.parametrize("text", ["", "-", "P", "12", "1:80", "6 months", "3 dogs", "8:30 pm"])
def test_what_is_no_duration(text):
    assert np.isnan(parse_duration(text).seconds)


@pytest.mark.parametrize("drafted", [False, True])
def test_a_duration_has_one_unit_however_it_is_written(having, drafted):
    federation = having("v", race, drafted)
    given = "18:30", "1:00:30", pd.Timedelta(hours=1), "90 s", 7
    assert read(federation, "v", *given) == [18.5, 60.5, 60, 1.5, 7]
    assert not warned(federation)


def test_sites_that_write_other_units_of_time_agree(having):
    federation = having("v", lambda i: f"{1 + i % 7} h" if i % 3 else f"{60 + i % 7 * 60} min")
    assert '"v" in hours' in said(federation)
    assert features(federation)["v"]["centre"] == pytest.approx(4, abs=0.1)


def test_a_target_of_durations_is_a_regression(having):
    federation = having("price", lambda i: f"{10 + i % 5}:30")
    assert federation.encoding["target"]["centres"] == pytest.approx([12.5], abs=0.1)
    assert 'as numbers: "price" in minutes' in said(federation)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        *((text, "2024-10-01") for text in ("2024-Q4", "2024q4", "Q4 2024", "2024M10", "2024m10")),
        *((text, "2024-01-29") for text in ("2024-W05", "2024w5", "2024-01-29/2024-02-04")),
        ("2024-W05-3", "2024-01-31"),
        ("2024-S2", "2024-07-01"),
        ("31JAN2024:23:59:01", "2024-01-31 23:59:01"),
        ("31jan24:08:05", "2024-01-31 08:05:00"),
        *((text, None) for text in ("2024-Q5", "2024-W00", "2024-W54", "2024M13", "5024-Q1")),
    ],
)
def test_a_period_is_its_first_day(text, first):
    day = parse_dates(Texts.of([text]), 4)[0, 0]
    assert (None if np.isnan(day) else date_text(day)) == first


@pytest.mark.parametrize("form", ["%b-%y", "%y-%b", "%b '%y"])
def test_months_with_a_short_year_are_warned_of(having, form):
    def month(i):
        return datetime.date(2023 + i % 2, 1 + i % 7, 1).strftime(form)

    assert 'column "v" has months with a number' in warned(having("v", month))
    assert "has months" not in warned(having("v", month, categories=["v"]))
    assert "has months" not in warned(having("v", lambda i: f"Ward-{i % 7}"))


def days_or(placeholder):
    return lambda i: str(moment(i).date()) if i % 7 else placeholder


@pytest.mark.parametrize("placeholder", ["9999-12-31", "0001-01-01 00:00:00", "31.12.2999"])
def test_a_placeholder_is_no_date(having, placeholder):
    federation = having("v", days_or(placeholder))
    assert features(federation) == features(having("v", days_or("")))
    assert 'column "v" has a placeholder' in warned(federation)
    assert pd.isna(read(federation, "v", placeholder)[0])


def test_a_date_that_may_be_real_is_only_warned_of(having):
    value = days_or("1900-01-01 00:00:00")
    assert 'column "v" has a date that repeats far' in warned(having("v", value))
    assert not warned(having("v", value, not_missing="1900-01-01"))
    assert features(having("v", value, missing="1900-01-01")) == features(having("v", days_or("")))


@pytest.mark.parametrize("drafted", [False, True])
@pytest.mark.parametrize(
    ("name", "years"),
    [("DOB", [1962, 2005]), ("hired", [1962, 2005]), ("maturity", [2062, 2005])],
)
def test_the_century_of_a_short_year(having, name, years, drafted):
    federation = having(name, lambda i: f"03/{13 + i % 9}/{(52 + i // 6) % 100:02}", drafted)
    assert [day.year for day in read(federation, name, "03/25/62", "03/25/05")] == years
    assert drafted or ("century was guessed" in warned(federation)) == (name != "DOB")


def test_nobody_is_born_after_today(having):
    federation, year = having("born", days_or("")), datetime.date.today().year
    given = (f"03/25/{each % 100:02}" for each in (year - 1, year + 2))
    assert [day.year for day in read(federation, "born", *given)] == [year - 1, year - 98]


@pytest.mark.parametrize("drafted", [False, True])
def test_an_instant_is_read_on_the_clock_that_trained(having, drafted, caplog):
    federation = having("v", moment, drafted)
    for instant in (moment(3), moment(250)):  # in winter and in summer
        local = instant.tz_localize(None)
        given = instant, local, instant.tz_convert("UTC"), instant.tz_convert("Asia/Kolkata")
        given += (instant.tz_convert("UTC").strftime("%Y%m%dT%H%M%SZ"),)
        assert read(federation, "v", *given) == [local] * 5
    assert "zone" not in caplog.text


def test_sites_in_several_zones_keep_their_clocks_and_predictions_warn(having, caplog):
    federation = having("v", lambda i: moment(i).tz_convert("Asia/Tokyo") if i % 3 else moment(i))
    assert read(federation, "v", "2024-01-05T08:00:00Z") == [pd.Timestamp("2024-01-05 08:00")]
    assert 'time zones in column "v" were ignored' in caplog.text


@pytest.mark.parametrize(
    ("trained", "given"),
    [
        ([False, True], [0, 1.0]),
        (["No", "Yes"], [False, True]),
        ([0, 1], [False, "yes"]),
        (["", 1], [0, True]),
        (["", "$5"], [None, 5]),
        (["01", "02", "x", "y", "z"], [1, "2.0", "x", "y", "z"]),
    ],
)
def test_a_value_is_the_same_in_another_type(having, trained, given):
    federation = having("v", lambda i: trained[i // 3 % len(trained)])
    expected = inputs(federation, "v", *trained)
    assert inputs(federation, "v", *given) == expected
    assert len(set(map(tuple, expected))) == len(trained)


@pytest.mark.parametrize(
    ("trained", "given"),
    [(["F", "M"], 0), (["01", "001", "x"], 1), (["0", "1", "2", "x"], True), (["0", "1"], "F")],
)
def test_a_value_that_could_be_another_stays_unknown(having, trained, given):
    federation = having("v", lambda i: trained[i // 3 % len(trained)], categories="v")
    assert inputs(federation, "v", given) == [[0] * len(trained)]


def test_a_typed_number_finds_its_category_in_a_schema(having):
    federation = having("v", lambda i: ["01", "02", "x", "y", "z"][i % 5], drafted=True)
    assert inputs(federation, "v", 2) == inputs(federation, "v", "02") != inputs(federation, "v", 3)


def test_booleans_are_predicted_as_booleans(having):
    def labels(**options):
        return encoder_of(having("price", lambda i: i % 2 == 0, **options)).labels

    assert list(map(type, labels())) == [bool, bool]
    assert labels(rules_version=3) == labels(categories="price") == ["False", "True"]


def test_a_column_that_varies_is_never_left_out_in_silence(having):
    assert 'or another: "v"' in warned(having("v", lambda i: "" if i == 7 else 5))
    assert not warned(having("v", lambda i: 5))


@pytest.mark.parametrize("gap", [":", ": c", "[Not Available]", ".."])
def test_an_archives_gaps_and_flags_are_no_strays(having, gap):
    flags = ["", " b", " u", " ep", " bdu"]
    federation = having("v", lambda i: f"{i % 50 + 0.5}{flags[i % 5]}" if i % 4 else gap)
    assert features(federation) == features(having("v", lambda i: i % 50 + 0.5 if i % 4 else ""))
    assert "other value" not in warned(federation)


def test_a_target_below_a_limit_is_said_to_be_lost(having):
    text = warned(having("price", lambda i: i + 0.5 if i % 9 else "<0.4"))
    assert "Its lowest values are written as a limit, and so are lost; to keep them" in text


@pytest.mark.parametrize("totals_only", [False, True])
@pytest.mark.parametrize("slips", [1, 9, COUNT])
def test_a_slip_at_one_site_is_warned_of(having, totals_only, slips):
    def ward(i):
        return "Medical" if i % 2 else "Surgical" + "." * (i % 3 == 0 and i < 6 * slips)

    assert "full stop" in warned(
        having("v", ward, totals_only=totals_only, test_share=0, heldout_share=0)
    )


@pytest.mark.parametrize("options", [{}, {"auto": False, "totals_only": False}, {"drafted": True}])
def test_a_key_that_a_few_sites_share_is_in_no_encoding(having, options, tmp_path):
    federation = having(
        "ref", lambda i: f"K-{40_000 + i // 18 + (i % 3) * 100 * (i > 35)}-{i // 3 % 2}", **options
    )
    saved = str([federation.encoding, federation.own_categories, federation.notes])
    assert "K-4" not in saved
    assert bool(options) or 'rows with one "ref" stay on one side' in said(federation)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,v\n1,2\n,\n\n3,4\n,\n", [1, None, 3, None]),
        (",\nx,v\n1,2\n,\n3,4\n,\nTotal,6\n", [1, None, 3]),
        ("x,v\n" + "1,2\n" * 150 + ",\n\n3,4\n", [1] * 150 + [None, 3]),
        ("x,v\n,\n", [None]),
    ],
)
def test_an_empty_row_is_still_predicted(having, tmp_path, text, expected):
    encoder = encoder_of(having("v", lambda i: i % 13))
    (tmp_path / "rows.csv").write_text(text)
    found = encoder.read(tmp_path / "rows.csv").x
    np.testing.assert_array_equal(found, np.array(expected, float))


def test_a_blank_line_is_a_row_where_there_is_one_column(having, tmp_path):
    encoder = encoder_of(having("x", lambda i: i % 13))
    (tmp_path / "rows.csv").write_text('x\n1\n\n3\n""\n\n')
    np.testing.assert_array_equal(encoder.read(tmp_path / "rows.csv").x, [1, np.nan, 3, np.nan])
