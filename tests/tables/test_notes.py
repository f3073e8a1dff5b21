"""What the run's shared files are told of the tables."""

from support.tables import load, made_up_rows, said, write

from elmix.tables.encoding import RowEncoder
from elmix.tables.notes import kept_notes


def test_every_remark_is_kept_and_no_cell(tmp_path):
    rows = [
        row | {f"x{column}": "SECRET" if index == 7 else index % 13 for column in range(20)}
        for index, row in enumerate(made_up_rows())
    ]
    federation = load(write(tmp_path / "t.csv", rows))
    kept = "\n".join(kept_notes(federation.notes))
    assert said(federation).count('found "SECRET"') == 12
    assert kept.count("line 9: column") == 20
    assert "SECRET" not in kept
    assert 'regression of "price"' in kept


def test_each_input_names_its_column(tmp_path):
    federation = load(write(tmp_path / "t.csv", made_up_rows()), drop="day")
    columns = [
        f.name for f in RowEncoder.from_json(federation.encoding).features for _ in range(f.width)
    ]
    assert columns == ["drink"] * 3 + ["income"] + ["température"] * 2
