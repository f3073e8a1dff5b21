"""Judging texts by their shapes gives what reading each of them gives."""

import random
import re

import numpy as np
import pytest

from elmix.tables.read.cells import Texts
from elmix.tables.read.dates import parse_date, parse_dates, unpacked
from elmix.tables.read.numbers import parse_number, parse_numbers

# Each letter Y, M, D, h and s stands for a drawn number.
FORMS = ["Y-M-D", "Y-M-D h:s", "Y-M-DTh:s:s", "Y-M-DTh:s:s.YZ", "Y-M-D h:s:s+h:s", "0000-M-D"]
FORMS += ["D/M/Y", "M.D.s", "D Jan Y", "YMDThs", "h:s pm", "Y/M", "PY", "s,Y", "s.s*", "s³", "s\ns"]
FORMS += ["-s.0s", "s,1s", "s.1s,s", "s,1s.s", "s 1s", "s.se-M"]


@pytest.mark.parametrize("slip", [0, 9])
def test_shapes_change_no_reading(slip):
    draw = random.Random(slip)
    ranges = {
        "Y": (1900, 2099),
        "M": (1, 12),
        "D": (1, 28 + slip),
        "h": (0, 23 + slip),
        "s": (0, 59),
    }
    texts = [
        re.sub("[YMDhs]", lambda found: f"{draw.randint(*ranges[found[0]]):02}", form)
        for form in draw.choices(FORMS, k=2000)
    ]
    each = [parse_date(unpacked(text)) for text in texts]
    np.testing.assert_array_equal(parse_dates(Texts.of(texts), rules_version=3), each)
    numbers = parse_numbers(Texts.of(texts), rules_version=3)
    point, comma = np.transpose([parse_number(text) for text in texts])
    np.testing.assert_array_equal(numbers.read_with("."), np.where(np.isnan(point), comma, point))
    np.testing.assert_array_equal(numbers.read_with(","), np.where(np.isnan(comma), point, comma))
