import numpy as np
import pytest

from elmix.report.numbers import column, percentages, ticks, unit_scores


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([805_575_244, 3.651e9], ["805.6M", "3,651.0M"]),
        ([0.08, 0.2, None], ["0.08000", "0.20000", "-"]),
        ([2.5e-7, 1.25e-5], ["2.50e-07", "1.25e-05"]),
        ([1.5, 2.5, 1e30], ["1.50e+00", "2.50e+00", "1.00e+30"]),
        ([0, float("nan")], ["0.000", "-"]),
    ],
)
def test_a_column_has_one_format(values, texts):
    assert column(values) == texts


def test_any_column_is_short_and_keeps_two_digits_of_every_value():
    random = np.random.default_rng(0)
    for _ in range(500):
        values = 10 ** random.normal(random.uniform(-12, 15), random.uniform(0, 3), 5)
        texts = column(values)
        assert max(map(len, texts)) <= 10
        assert len({"e" in text for text in texts}) == 1
        read = [float(t.replace(",", "").replace("M", "e6").replace("B", "e9")) for t in texts]
        assert read == pytest.approx(values, rel=0.05, abs=0)


def test_shares_scores_and_ticks():
    assert percentages([0.5, 0.9999]) == ["50.00%", "99.99%"]
    assert unit_scores([0.91234, -1e6, None]) == ["0.912", "< -9.99", "-"]
    assert ticks([0, 5e8, 1e9]) == ["0.0B", "0.5B", "1.0B"]
    assert ticks([-0.1, 2e-17, 0.1]) == ["-0.1", "0.0", "0.1"]
