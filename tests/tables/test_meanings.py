"""Names, dates, years, versions and counts, each of which can pass for something else."""

import datetime

import pytest
from support.tables import features, load, made_up_rows, said, warned, write

from elmix.errors import InputError
from elmix.tables.encoding import RowEncoder
from elmix.tables.schema.identifiers import names_people

START = datetime.datetime(2024, 1, 20)


@pytest.fixture
def having(tmp_path):
    """Loads a table of 120 rows with one more column, a function of the row's number."""

    def load_with(name, value, **options):
        rows = [
            {"site": row["site"], "income": row["income"], "price": row["price"], name: value(i)}
            for i, row in enumerate(made_up_rows(120))
        ]
        return load(write(tmp_path / "t.csv", rows), **options)

    return load_with


def kind(federation, name):
    return features(federation).get(name, {}).get("kind")


def stamp(pattern, hours):
    return lambda i: (START + datetime.timedelta(hours=hours * (i // 3))).strftime(pattern)


def test_names_of_people_however_joined_or_cased():
    people = (
        "CONTACTLASTNAME contact_last_name lastname LastName2 custlname CUSTOMERNAME FRST_NM"
        " NAMELAST patient's_name Prénom NACHNAME Kundenname nombre_cliente ФАМИЛИЯ 성명"
        " reviewerName BILLTOFULLNAME ContactPerson ＬＡＳＴＮＡＭＥ"
    )
    things = "PRODUCTNAME filename city_name surface last_visit first_class has_middle_name"
    things += " reagent_name factor_name"
    assert [name for name in people.split() if not names_people(name)] == []
    assert [name for name in things.split() if names_people(name)] == []


@pytest.mark.parametrize(
    ("name", "value", "now", "formerly"),
    [
        ("CONTACTLASTNAME", lambda i: f"Madeup{i % 6}", None, "category"),
        ("ORDERNUMBER", lambda i: 10_100 + i // 4, None, "number"),
        ("Jahr", lambda i: 1980 + i // 3, "number", None),
        ("yearID", lambda i: 1980 + i // 3, "number", None),
        ("year", lambda i: f"FY{1980 + i // 3}", "category", None),
        ("YYYYMMDD", stamp("%Y%m%d", 24), "date", None),
        ("YYYYMMDD", stamp("%Y%m%d", 8), "date", "number"),
        ("MESS_DATUM", stamp("%Y%m%d%H", 7), "date", None),
        ("TIMESTAMP_START", stamp("%Y%m%d%H%M", 7.5), "date", "number"),
        ("when", lambda i: stamp("%Y%m%d", 8)(i) if i % 40 else 99_999_999, "date", "number"),
        ("ended", lambda i: 0 if i % 5 > 1 else stamp("%Y%m%d", 8)(i), "date", "number"),
        ("time", stamp("%Y%m%dT%H%M%SZ", 7), "date", None),
        ("time", stamp("%Y%m%d %H:%M", 7), "date", None),
        ("app_sent", stamp("%d.%m.%y", 24), "date", "date"),
        ("order_no", lambda i: 20_240_101_01 + i // 3 % 20 + 100 * (i // 60), None, None),
        ("revenue", lambda i: 20_000_000 + 7_919 * (i // 6), "number", "number"),
        ("firmware", lambda i: ["1.2.10", "1.3.11", "2.1.13"][i // 3 % 3], "category", "date"),
        ("client", lambda i: ["1.2.10", "1.3.11", "2.1.12"][i // 3 % 3], "category", "date"),
        ("app", lambda i: ["13.2.10", "14.3.11", "15.1.12-rc"][i // 3 % 3], "category", "date"),
        ("build", stamp("%d.%m.%Y", 24), "date", "date"),
        ("seen", stamp("%d.%m.%y", 24), "date", "date"),
    ],
)
def test_what_a_column_is_now_and_was_for_older_runs(having, name, value, now, formerly):
    assert kind(having(name, value), name) == now
    assert kind(having(name, value, rules_version=1, date_order="dmy"), name) == formerly


@pytest.mark.parametrize("options", [{}, {"dates": "t"}])
@pytest.mark.parametrize("pattern", ["%Y%m%d", "%Y%m%d%H", "%Y%m%d:%H%M", "%Y%m%d%H%M%S"])
def test_dates_in_digits_are_those_dates_and_steer_the_split(having, pattern, options):
    federation = having("t", stamp(pattern, 8), **options)
    written = having("t", stamp("%Y-%m-%d" if pattern == "%Y%m%d" else "%Y-%m-%d %H:%M", 8))
    assert 'split: whole dates of "t"' in said(federation)
    assert federation.sites[0].train.x.equal(written.sites[0].train.x)
    encoder = RowEncoder.from_json(federation.encoding)
    assert encoder.read({"t": START.strftime(pattern), "income": 1}).t[0] == START
    assert 'in order of "t"' in said(having("t", stamp(pattern, 8), split="time", **options))


def test_dates_in_both_orders_are_refused_with_a_line_for_each(having):
    cells = {4: "13/01/2024", 8: "01/14/2024"}
    with pytest.raises(
        InputError, match=r"line 6: .* day first, and in line 10 one with the month"
    ):
        having("t", lambda i: cells.get(i, "01/02/2024"))


def test_a_count_is_warned_of_or_is_a_regression(having):
    counts = [0] * 50 + [1] * 38 + [2] * 20 + [3] * 10 + [4] * 2
    assert "looks like a count" in warned(having("price", counts.__getitem__))
    assert "count" not in warned(having("price", counts.__getitem__, task="classification"))
    assert "count" not in warned(having("price", lambda i: i % 5))
    assert having("price", counts.__getitem__, auto=True).task.kind == "regression"


@pytest.mark.parametrize(
    ("name", "now"),
    [
        *((name, "regression") for name in ("NUMCLAIMS", "claimcount", "qty", "no_of_rooms")),
        *((name, "classification") for name in ("account", "county", "nb_class")),
    ],
)
def test_a_count_that_does_not_thin_out_is_known_by_its_name(having, name, now):
    options = {"target": name, "auto": True}
    assert having(name, lambda i: i % 4, **options).task.kind == now
    assert having(name, lambda i: i % 4, rules_version=1, **options).task.kind == "classification"


def test_side_categories_of_three_sites_ignore_case(having, tmp_path):
    def side(*kinds):
        rows = [{"site": s, "kind": k} for s, k in zip(["007", "NA", "Zürich"], kinds, strict=True)]
        return having("x", float, side=write(tmp_path / "side.csv", rows)).side

    assert side("rural", "URBAN", "urban").values.tolist() == [[1, 0], [0, 1], [0, 1]]
    with pytest.raises(InputError, match=r'"kind" would only name each site.*data\.side_columns'):
        side("rural", "urban", "coastal")
