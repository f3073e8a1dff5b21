"""A site that lacks some columns takes part with those it has."""

import pytest
import torch
from support.tables import contents, load, made_up_rows, warned, without, write, write_folder

from elmix.config.tables import TableOptions
from elmix.data.federation import DataContext
from elmix.data.tables.source import table
from elmix.distributed.group import Group
from elmix.errors import InputError
from elmix.federation.sums import Sums
from elmix.tables.encoding import RowEncoder

ROWS = made_up_rows(200, list("abcd"))
OF_B = [row for row in ROWS if row["site"] == "b"]


def read(folder, rows_of_b, **options):
    write_folder(folder, ROWS)
    return load(write_folder(folder, rows_of_b), totals_only=True, **options)


@pytest.mark.parametrize("name", ["income", "drink", "day"])
def test_a_column_that_a_site_lacks_is_as_if_empty(tmp_path, name):
    blank, narrow = [row | {name: None} for row in OF_B], without(OF_B, name)
    expected = read(tmp_path / "t", blank, split="rows", test=write(tmp_path / "test.csv", blank))
    found = read(tmp_path / "t", narrow, split="rows", test=write(tmp_path / "test.csv", narrow))
    assert contents(found) == contents(expected)
    assert f'Not found: "{name}" (in {tmp_path}/t/b.csv' in warned(found)

    encoder = RowEncoder.from_json(found.encoding)
    assert torch.equal(encoder.encode(encoder.read(narrow)), found.sites[1].test.x)
    with pytest.raises(InputError, match='no column "température"'):
        encoder.read(without(OF_B, "température"))

    context = DataContext(Sums(Group(), True), 0, 3, encoding=found.encoding)
    options = TableOptions.parse({"path": str(tmp_path / "t"), "target": "price"})
    assert table(options, context).encoding["optional"] == [name]


def test_a_date_that_a_site_lacks_steers_no_split_even_after_a_site_is_left_out(tmp_path):
    coded = [row | {"price": "unknown", "site": "e"} for row in OF_B[:5]]
    federation = read(tmp_path, without(OF_B, "day") + coded)
    assert federation.skipped == ["e"]
    assert federation.encoding["optional"] == ["day"]
    assert "split: rows at random, with seed 0" in federation.notes


@pytest.mark.parametrize(("name", "options"), [("price", {}), ("day", {"split_by": "day"})])
def test_every_site_needs_the_target_and_the_column_to_split_by(tmp_path, name, options):
    with pytest.raises(InputError, match=rf'no column "{name}" in .*b\.csv'):
        read(tmp_path, without(OF_B, name), **options)
