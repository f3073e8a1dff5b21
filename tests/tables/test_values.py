import datetime
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elmix.core.text import in_order
from elmix.tables.read.cells import Texts
from elmix.tables.read.dates import parse_date
from elmix.tables.read.names import SiteFinder
from elmix.tables.read.numbers import parse_number, parse_numbers

NAN = math.nan


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("12", 12, 12),
        (".7", 0.7, NAN),
        ("3.38e-005", 3.38e-5, NAN),
        ("1,5", NAN, 1.5),
        ("0,125", NAN, 0.125),
        ("1,234", 1234, 1.234),
        ("1.234", 1.234, 1234),
        ("1,234.5", 1234.5, NAN),
        ("1.234.567", NAN, 1234567),
        ("1\u202f234,5", NAN, 1234.5),
        ("1'234.5", 1234.5, NAN),
        ("12,34,567", 1234567, NAN),
        ("−3", -3, -3),
        ("(3)", -3, -3),
        ("3-", -3, -3),
        ("-$5", -5, -5),
        ("5 €", 5, 5),
        ("12%", 0.12, 0.12),
        ("１６．５", 16.5, NAN),
        *((text, NAN, NAN) for text in ["1_000", "inf", "1 2", "10²", "3-5", "<5", ".", "1.2.3"]),
    ],
)
def test_a_number_has_a_reading_for_each_decimal_mark(text, with_point, with_comma):
    assert parse_number(text) == pytest.approx((with_point, with_comma), nan_ok=True)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4),
    st.sampled_from(["{:.2f}", "{:,.2f}", "{:.12e}"]),
    st.sampled_from([1, 70]),
    st.booleans(),
)
def test_short_and_long_columns_are_read_alike(cents, style, repeats, is_european):
    values = [value / 100 for value in cents] * repeats
    marks = str.maketrans(".,", ",.") if is_european else {}
    cells = Texts.of([*(style.format(value).translate(marks) for value in values), "?", ""])
    parsed = parse_numbers(cells, 4)
    assert parsed.mark == ("," if is_european else ".")
    assert parsed.values.tolist() == pytest.approx([*values, NAN, NAN], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        *((text, 0) for text in ["2024-01-31", "2024/1/31", "31.01.2024", "31 Jan 2024"]),
        *((text, 0) for text in ["January 31st, 2024", "31-Jan-24", "Wed, 31 Jan 2024"]),
        *((text, 0) for text in ["31JAN2024", "31. Januar 2024", "2024年1月31日", "31/01/24"]),
        ("2024-01-31T13:30:00.000Z", 13.5),
        ("2024-01-31 13:30:00+01:00", 13.5),
        ("31/1/2024 1:30 PM", 13.5),
        ("Jan 31, 2024 at 12:00 am", 0),
    ],
)
def test_usual_spellings_of_a_date(text, hours):
    days = (datetime.date(2024, 1, 31) - datetime.date(1970, 1, 1)).days
    assert parse_date(text)[0] == pytest.approx(days + hours / 24, abs=1e-9)


@pytest.mark.parametrize("text", ["1.2.3", "2024-13-01", "March", "10-20", "May 5", "99:99"])
def test_what_is_no_date(text):
    assert np.isnan(parse_date(text)[:2]).all()


def test_sites_sort_as_people_count():
    assert in_order(["s10", "S2", "s1", "10", "9", "007"]) == ["007", "9", "10", "s1", "S2", "s10"]


def test_a_site_is_found_loosely_only_where_that_is_safe():
    finder = SiteFinder(["007", "Oslo", "3", "03"])
    names = ["7", "7.0", "OSLO", "03", "3.0", "Bergen", "Oslo.", "Ｏｓｌｏ"]
    assert [finder.index(name) for name in names] == [0, 0, 1, 3, -1, -1, 1, 1]
    assert SiteFinder(["Oslo", "Oslo."]).has_twin("Oslo")
