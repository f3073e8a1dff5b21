"""When a total hides its shares, and the batches that make it do so."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elmix.agents.loaders import BatchOrder
from elmix.distributed.layout import Layout
from elmix.federation.cover import LEAST_MARGIN, Batches, hides_sites


def apart(k):
    return Layout((1,) * k)


@pytest.mark.parametrize(
    ("counts", "weights", "hidden"),
    [
        ((1, 1, 1), [1, 1, 1], True),
        ((0, 1, 1, 1), [5, 1, 1], True),
        ((2, 2), [1, 1, 1, 1], True),
        ((1, 1), [1, 1], False),
        ((0, 1, 1), [1, 1], False),
        ((0, 1), [1], False),
        ((2, 1), [1, 1, 1], False),
        ((1, 1, 1), [1, 1, 0], False),
        ((1, 1, 1, 1), [1, 1e-4, 1e-4, 1], False),
    ],
)
def test_a_rank_must_not_be_left_with_one_site(counts, weights, hidden):
    assert hides_sites(Layout(counts), np.array(weights) / sum(weights)) == hidden


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 20_000), min_size=3, max_size=30), st.integers(4, 150))
def test_batches_cover_the_rank_whenever_the_rows_can(sizes, batch):
    sizes = np.array(sizes)
    plan = Batches(sizes, np.full(len(sizes), batch), rank=200, rows=256)
    hides = plan.hides_rows(apart(len(sizes)), sizes / sizes.sum())
    rest = sizes.sum() - sizes.max()
    assert hides or rest < 1.1 * LEAST_MARGIN * 200
    assert not hides or rest >= LEAST_MARGIN * 200 - 1e-6


def test_a_large_site_takes_more_rows_than_a_small_one():
    sizes = np.array([5000, *[20] * 60])
    counts = Batches(sizes, np.full(61, 5), 20, 256).counts(apart(61), sizes / sizes.sum())
    assert counts[0] == pytest.approx(256 * 5000 / 6200 / 5, abs=1) and (counts[1:] == 1).all()


def test_rows_that_repeat_across_an_epoch_are_not_counted_twice():
    sizes, batch = np.full(3, 100), np.full(3, 90)
    counted = Batches(sizes, batch, 1, None).fewest_rows(apart(3), sizes / 300, np.ones(3)) / 2
    different = [len(set(rows)) for rows in BatchOrder(100, 90, seed=0).take(0, 200)]
    assert counted < np.mean(different) < 90
