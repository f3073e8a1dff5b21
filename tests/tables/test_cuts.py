"""The search on counts finds the cuts that sorting all keys in one place would."""

import numpy as np
import pytest

from elmix.tables.cuts import END, NO_KEY, find_cuts

SHARES = {
    "test and held-out rows": (2, lambda part, left, rows: (0.2, 0.1)[part]),
    "no test rows": (2, lambda part, left, rows: (0.0, 0.1)[part]),
    "folds": (3, lambda part, left, rows: left / (4 - part) / rows),
}


def cut_by_sorting(keys, share, end):
    keyless, left = (keys == NO_KEY).sum(), (keys < end).sum()
    if not share or left == keyless:
        return end
    wanted = max(left - max(round(share * (len(keys) - keyless)), 1), keyless)
    key = int(keys[wanted])
    before, after = (keys < key).sum(), (keys <= key).sum()
    if after == left:
        return key if before else end
    return key if before and wanted - before <= after - wanted else key + 1


def search(keys, count, share):
    steps = []
    cuts = find_cuts(
        lambda trials: steps.append(trials) or keys.searchsorted(trials).tolist(), count, share
    )
    return cuts, len(steps)


@pytest.mark.parametrize("parts", SHARES)
@pytest.mark.parametrize("spread", [3, 1000, 2**62])
@pytest.mark.parametrize("groups", [1, 2, 5, 300])
def test_the_cuts_are_those_of_the_sorted_keys(parts, spread, groups):
    (count, share), random = SHARES[parts], np.random.default_rng(groups)
    for keyless in (0, 40):
        values = random.integers(-spread, spread, groups)
        keys = np.sort([*values[random.zipf(1.3, 500) % groups], *[NO_KEY] * keyless])
        expected = [END]
        for part in range(count):
            its_share = share(part, (keys < expected[-1]).sum(), len(keys))
            expected.append(cut_by_sorting(keys, its_share, expected[-1]))
        assert search(keys, count, share)[0] == expected[1:]


def test_three_cuts_take_about_as_many_round_trips_as_one():
    random = np.random.default_rng(0)
    keys = np.sort(random.choice(random.integers(END, size=400), 5000))
    assert search(keys, *SHARES["folds"])[1] <= 10
