import csv
import io
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.made_up_runs import AWKWARD_NAMES

from elmix.core.text import file_stems, labels, write_csv

NAMES = st.lists(st.text("aA./\\+ é\0", max_size=4) | st.text(), unique=True, max_size=12)


@given(NAMES)
@settings(derandomize=True, deadline=None, max_examples=60)
def test_file_names_are_safe_and_differ_even_without_letter_case(names):
    names = list(dict.fromkeys([*names, *AWKWARD_NAMES, "CON", "nul.a", "", "..", "\udcff"]))
    stems = file_stems(names).values()
    assert len({stem.casefold() for stem in stems}) == len(names)
    assert all(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,63}", stem) for stem in stems)
    assert not {"CON", "nul.a"} & set(stems)


def test_a_plain_name_is_its_own_file_name_and_no_name_can_take_anothers():
    assert file_stems(["007", "Oslo"]) == {"007": "007", "Oslo": "Oslo"}
    taken = file_stems(["a/b"])["a/b"]
    assert len(set(file_stems(["a/b", taken]).values())) == 2


def test_labels_are_printable_short_and_distinct():
    names = ["a\nb", "a\\nb", "x" * 50 + "1" + "x" * 50, "x" * 50 + "2" + "x" * 50]
    short = labels(names, 20)
    assert len(set(short)) == 4
    assert all(label.isprintable() and len(label) <= 23 for label in short)


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-2+cmd", "'-2+cmd"),
        ("\tx", "'\tx"),
        ("a\r=1", "a\n=1"),
        *((text, text) for text in ["-1", "-1.234,5", "-35%", "-", " -2e3"]),
        *((text, f"'{text}") for text in ["-1-1", "+44 20 7946", "--A1", "-1%+A1"]),
        (-2.5e-7, "-2.5e-07"),
        (float("nan"), ""),
        ('a,"b"', 'a,"b"'),
    ],
)
def test_no_cell_is_a_formula_but_numbers_stay_numbers(value, cell):
    stream = io.StringIO()
    write_csv(stream, [[value, "end"]])
    assert list(csv.reader(io.StringIO(stream.getvalue(), newline=""))) == [[cell, "end"]]
