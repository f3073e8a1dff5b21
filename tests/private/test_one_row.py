"""One row, or one patient, changes. What every rank sends and receives is compared byte by byte.

The masks and the noise are the same in both runs, and so are the earlier totals. So the difference
of two shares on the wire is exactly what the changed rows made of it.
"""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from support.private import FIT, rows_of, run_apart, write_homes

from elmix.private.learning import STEPS
from elmix.private.noised import GRID

# Its hash makes it a training row. A test row would move nothing, which the tests notice.
EXTREME = {"a": 1000.0, "b": np.nan, "kind": "unheard", "y": -499.0}


def run(folder, tables, more, like=None):
    """Every run has the same paths, as a site's two tables would."""
    place, kept = folder / "now", folder / str(len(list(folder.glob("[0-9]"))))
    write_homes(place, tables)
    arguments = [[*FIT, "--epsilon", "2", *more]] * len(tables)
    seen = run_apart(place, arguments, fixed=True, totals_of=like)
    assert seen.codes == [0] * len(tables), [outcome.err for outcome in seen.outcomes]
    shutil.move(place, kept)
    return seen, kept


def timeless(store):
    """Without the network's ports. A sign of life has only three times and whether a rank waits."""
    signs = {key: json.loads(text) for key, text in store.items() if "/sign/" in key}
    assert signs and all(
        0 <= moved <= ticks and type(w) is bool and delay == 0
        for ticks, moved, w, delay in signs.values()
    )
    of_gloo = re.compile(r"/cpu/")
    return {key: None if key in signs or of_gloo.search(key) else v for key, v in store.items()}


def moves(first, second, changed):
    """How far each share of the `changed` rank moved, in bounds. All else must be equal."""
    for rank, (one, other) in enumerate(zip(first.wire, second.wire, strict=True)):
        assert [name for name, *_ in one] == [name for name, *_ in other]
        for before, after in zip(one, other, strict=True):
            if before[0] != "add_up" or rank != changed:
                np.testing.assert_equal(before, after)
    if first.store is not None:
        assert timeless(first.store) == timeless(second.store)
    pairs = list(zip(first.shares(changed), second.shares(changed), strict=True))
    assert len(pairs) == STEPS
    return np.array([np.linalg.norm((a - b).astype(float)) / GRID for a, b in pairs])


def common_file(folder, rank):
    return (folder / str(rank) / "run" / "models" / "common@.safetensors").read_bytes()


@pytest.fixture(scope="module")
def with_principal(tmp_path_factory):
    folder, tables = tmp_path_factory.mktemp("rows"), [None, *map(rows_of, (1, 2, 3))]
    more = ["dedicated_principal=true"]
    first, kept = run(folder, tables, more)

    def against(rows):
        second, other = run(folder, [*tables[:2], rows, tables[3]], more, kept)
        assert {common_file(f, rank) for f in (kept, other) for rank in range(4)} == {
            common_file(kept, 0)
        }
        return moves(first, second, 2)

    return against


def test_an_extreme_row_moves_each_share_by_its_bound_at_most(with_principal):
    added = with_principal(pd.concat([pd.DataFrame([EXTREME]), rows_of(2)]))
    assert np.median(added) > 0.99 and added.max() <= 1  # so the clip is what holds it


def test_so_does_a_row_that_is_removed(with_principal):
    removed = with_principal(rows_of(2).drop(index=0))
    assert removed.min() > 0 and removed.max() <= 1


def test_a_row_that_turns_extreme_counts_as_both(with_principal):
    rows = rows_of(2)
    rows.loc[0, list(EXTREME)] = list(EXTREME.values())
    changed = with_principal(rows)
    assert 0.5 < changed.max() <= 2


def test_a_patient_with_many_extreme_rows_counts_once_at_a_site_of_rank_0(tmp_path):
    tables, more = list(map(rows_of, range(3))), ["--group", "patient"]
    first, kept = run(tmp_path, tables, more)
    many = pd.DataFrame([EXTREME | {"patient": "X"}] * 60)
    second, _ = run(tmp_path, [pd.concat([many, tables[0]]), *tables[1:]], more, kept)
    added = moves(first, second, 0)
    assert np.median(added) > 0.9 and added.max() <= 1
