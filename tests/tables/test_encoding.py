"""Raw rows at prediction time."""

import json
import math
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from support.tables import SITES, load, made_up_rows, without, write

from elmix.errors import InputError
from elmix.tables.encoding import RowEncoder

ROWS = [row | {"height": len(row["site"]) / 4} for row in made_up_rows()]


def encoder_of(federation):
    return RowEncoder.from_json(json.loads(json.dumps(federation.encoding, allow_nan=False)))


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("encoding") / "t.csv", ROWS)
    return load(path, test_share=0, heldout_share=0, side_columns="height")


def test_every_form_of_rows_is_encoded_as_in_training(federation, tmp_path):
    encoder = encoder_of(federation)
    rows = without(ROWS[::3], "price")
    shuffled = [{name.upper(): row[name] for name in reversed(row)} for row in rows]
    forms = [
        rows,
        shuffled,
        pd.DataFrame(rows).assign(day=lambda frame: pd.to_datetime(frame["day"]), site=7),
        pd.DataFrame(rows).to_dict("list"),
        Path(write(tmp_path / "rows.csv", shuffled, encoding="utf-16", delimiter=";")),
    ]
    for form in forms:
        frame = encoder.read(form)
        assert encoder.encode(frame).equal(federation.sites[0].train.x)
        assert encoder.sites(frame) == ["007"] * 30
    assert encoder.encode(encoder.read(rows[0])).equal(federation.sites[0].train.x[:1])
    assert encoder.sites(encoder.read(without(rows, "site"))) is None


def test_a_new_category_counts_as_missing_with_a_warning(federation, caplog):
    encoder = encoder_of(federation)
    rows = [ROWS[0] | {"drink": drink} for drink in ("juice", None, "THÉ", "thé")]
    new, missing, upper, lower = encoder.encode(encoder.read(rows)).tolist()
    assert new == missing != upper == lower
    assert '"juice"' in caplog.text


def test_a_missing_column_lists_what_exists(federation):
    with pytest.raises(InputError, match=r'no column "income".*It has "site".*needs "day"'):
        encoder_of(federation).read(without(ROWS, "income"))


def test_one_doubtful_row_is_read_like_the_training_table(tmp_path):
    rows = [row | {"day": row["day"].strftime("%m/%d/%Y")} for row in ROWS]
    encoder = encoder_of(load(write(tmp_path / "t.csv", rows)))
    frame = encoder.read(write(tmp_path / "row.csv", [rows[0] | {"day": "01/02/2024"}]))
    assert frame["day"].tolist() == [pd.Timestamp(2024, 1, 2)]


def test_rows_with_no_header_may_lack_the_target(tmp_path):
    federation = load(write(tmp_path / "t.csv", ROWS, header=False), columns=list(ROWS[0]))
    encoder = encoder_of(federation)
    expected = encoder.encode(encoder.read(ROWS[:3]))
    for rows in (ROWS[:3], without(ROWS[:3], "price")):
        frame = encoder.read(write(tmp_path / "rows.csv", rows, header=False))
        assert encoder.encode(frame).equal(expected)
        assert encoder.sites(frame) == SITES


def test_side_information_of_a_new_site(federation):
    encoder = encoder_of(federation)
    assert encoder.side(encoder.read(ROWS[:3])).equal(federation.side.values)
    assert encoder.side({"Height": ["2,5"]}).tolist() == [[2.5]]
    for rows in ({"lat": [1]}, {"height": [1, None]}):
        with pytest.raises(InputError, match='a new site needs "height"'):
            encoder.side(rows)


def test_several_targets_come_back_in_their_units(tmp_path):
    path = write(tmp_path / "t.csv", ROWS)
    federation = load(path, target=["price", "income"], test_share=0, heldout_share=0)
    decoded = encoder_of(federation).decode(federation.sites[0].train.y)
    for name in ("price", "income"):
        expected = [row[name] for row in ROWS[::3]]
        assert decoded[f"prediction_{name}"].tolist() == pytest.approx(expected, abs=0.01)


def test_the_first_saved_format_still_opens():
    saved = json.loads(Path(__file__).with_name("encoding_format_1.json").read_text("utf-8"))
    encoder = RowEncoder.from_json(saved)
    frame = encoder.read([{"day": "1970-01-08", "dose": "?", "drink": "tea", "site": "a"}])
    assert encoder.encode(frame).tolist() == [[2, 0, 1, 0, 1, 0, 1]]
    decoded = encoder.decode(torch.tensor([[0, math.log(3)]]))
    expected = {"prediction": "well", "probability_ill": 0.25, "probability_well": 0.75}
    assert decoded.to_dict("records") == [pytest.approx(expected)]
    with pytest.raises(InputError, match="format 99"):
        RowEncoder.from_json(saved | {"format": 99})


def test_reading_needs_no_torch():
    code = "import sys, elmix.tables.prepare; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
