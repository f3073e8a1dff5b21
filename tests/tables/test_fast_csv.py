"""The fast path gives the careful reader's table, remarks and errors."""

import csv
import random

import numpy as np
import pandas as pd
import pytest

from elmix.config.tables import ReadOptions
from elmix.errors import InputError
from elmix.tables.read import delimited, fast_csv, layout
from elmix.tables.read.fast_csv import read_columns
from elmix.tables.read.reader import read_table

NUMBERS = [
    lambda draw: f"{draw.gauss(0, 50):.2f}",
    lambda draw: f"{draw.uniform(1, 900):.3f}",  # which may be thousands
    lambda draw: repr(draw.gauss(0, 1) * 10 ** draw.randint(-30, 30)),
    lambda draw: repr(draw.random() / 1000),
    lambda draw: str(draw.randint(-5, 2000)),
    lambda draw: f"{draw.randint(0, 9):03}",
    lambda draw: str(draw.getrandbits(draw.choice([40, 63, 64, 70]))),
    lambda draw: f"{draw.randint(0, 3)}.0",
]
OTHERS = [
    lambda draw: draw.choice(["red", "Red", "café", "NA", "a, b", 'a "b"', "a;b", " padded "]),
    lambda draw: f"2024-{draw.randint(1, 12):02}-{draw.randint(1, 28):02}",
    lambda draw: f"{draw.randint(1, 28)}/{draw.randint(1, 12)}/2024",
    lambda draw: f"{draw.randint(1, 99)} kg",
    lambda draw: f"{draw.randint(1, 99_999):,}",
    lambda draw: draw.choice(["True", "False"]),
    lambda draw: "",
]
GAPS = ["", "", "NA", "?", "nan", "NaN", "-", ".", "#N/A", "Null", "nA", "-999", "lost"]
STRAYS = ["inf", "-Infinity", "1e999", "+nan", "<0.5", "1e", "1e 5", "1_0", "0x1f", "1d5", "+5"]
STRAYS += [" 7 ", "1.000", "1,000", "2.5", "2,5", "3*", "5%", "-0", "5.", ".5", "１２", "- 1", "\t"]
STRAYS += ["two\nlines", "1\u00a0", "1 2", "True", "e5", "+", "1.5.2", "\x0c2", "1\x1f"]
STRAYS += ["4.48E", "4.5 p", "7²", '5\\" pipe', "a remark that is longer than its column's cells"]
FLAWS = [
    lambda line, head, mark: "",
    lambda line, head, mark: head,
    lambda line, head, mark: mark * head.count(mark),
    lambda line, head, mark: line.rpartition(mark)[0],
    lambda line, head, mark: f"{line}{mark}1",
    lambda line, head, mark: f"{line}{mark}\n{line.rpartition(mark)[0]}",
    lambda line, head, mark: line.replace(mark, f'{mark}"', 1),
    lambda line, head, mark: line.replace(mark, f'"{mark}', 2),
    lambda line, head, mark: line.replace(mark, f"{mark} "),
    lambda line, head, mark: f"{line}\r{line}",
    lambda line, head, mark: f"Total{mark}{line.partition(mark)[2]}",
    lambda line, head, mark: mark.join(["mm"] * (head.count(mark) + 1)),
]


def made_up_file(draw):
    """Its bytes, and the options for reading it."""
    mark, rows = draw.choice(",,,;;\t|"), draw.randint(100, 150)
    decimal = draw.choice(".,") if mark != "," else "."
    quotes_all = draw.random() < 0.2
    columns = []
    for _ in range(draw.randint(2, 5)):
        make = draw.choice(NUMBERS * 2 + OTHERS)
        own = decimal if draw.random() < 0.9 else draw.choice(".,")
        texts = [make(draw).replace(".", own) for _ in range(rows)]
        for pool, count in ((GAPS, draw.choice([0, 0, 1, 20])), (STRAYS, draw.random() < 0.3)):
            for text in draw.sample(pool, 1) * count:
                texts[draw.randrange(rows)] = text
        columns.append(texts)

    def cell(text):
        is_quoted = quotes_all or any(letter in text for letter in f'{mark}"\n')
        return '"' + text.replace('"', '""') + '"' if is_quoted else text

    head = mark.join(["y", "visit date", draw.choice(["", "b"]), "c", "d"][: len(columns)])
    lines = [mark.join(map(cell, row)) for row in zip(*columns, strict=True)]
    if draw.random() < 0.25:
        row = draw.choice([0, -1, draw.randrange(rows)])
        lines[row] = draw.choice(FLAWS)(lines[row], head, mark)
    end = draw.choice(["\n", "\r\n"])
    text = end.join([*draw.choice([[], ["A title", ""]]), head, *lines]) + end * draw.randint(0, 2)
    options = [{}, {}, {"decimal": draw.choice(".,")}, {"missing": ["-999", "lost"]}]
    options = draw.choice([*options, {"not_missing": ["NA", "-"]}])
    encoding = draw.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return text.encode(encoding, "replace"), ReadOptions(**options)


def outcome(path, options):
    def attempt(action):
        try:
            return action()
        except InputError as error:
            return str(error)

    table = attempt(lambda: read_table(path, options, ["y"], "data.path"))
    if isinstance(table, str):
        return table
    found = {"lines": table.lines, "marks": table.decimal_marks}
    for column in table.columns.values():
        for name in ("kinds", "numbers", "dates", "labels", "text"):
            found[f"{name} of {column.name}"] = attempt(lambda c=column, n=name: getattr(c, n))
        found[f"codes of {column.name}"] = column.distinct
    return found | {"remarks": {topic: each.with_cell for topic, each in table.remarks.items()}}


def compare(path, seed, monkeypatch):
    """Whether the fast path took the file."""
    data, options = made_up_file(random.Random(seed))
    path.write_bytes(data)
    taken = []

    def watched(*arguments):
        taken.append(read_columns(*arguments))
        return taken[0]

    monkeypatch.setattr(delimited, "read_columns", watched)
    quick = outcome(path, options)
    monkeypatch.setattr(delimited, "read_columns", lambda *arguments: [])
    careful = outcome(path, options)
    assert type(quick) is type(careful), (seed, quick, careful)
    if isinstance(quick, str):
        assert quick == careful, seed
    else:
        assert list(quick) == list(careful), seed
        for key, value in quick.items():
            for own, other in (
                zip(value, careful[key], strict=True)
                if isinstance(value, tuple)
                else [(value, careful[key])]
            ):
                is_float = isinstance(own, np.ndarray) and own.dtype.kind == "f"
                assert np.array_equal(own, other, equal_nan=is_float), (seed, key)
    return any(taken)


def test_both_readers_give_the_same_table(tmp_path, monkeypatch):
    taken = [compare(tmp_path / "t.csv", seed, monkeypatch) for seed in range(60)]
    assert sum(taken) == 55  # and the others are irregular


@pytest.mark.parametrize(("delimiter", "decimal", "end"), [(",", ".", "\n"), (";", ",", "\r\n")])
def test_arrow_parses_a_clean_file_once_and_serially(
    tmp_path, monkeypatch, delimiter, decimal, end
):
    rows = range(300)
    frame = pd.DataFrame(
        {
            "site": [f"{row % 7:03}" for row in rows],
            "place": ["Bonn, Beuel; left", 'the "Inn"', None] * 100,
            "count": pd.array([row if row % 9 else None for row in rows], "Int64"),
            "y": [row / 7 for row in rows],
        }
    )
    path = tmp_path / "t.csv"
    frame.to_csv(path, sep=delimiter, decimal=decimal, lineterminator=end, index=False, na_rep="NA")
    calls, parse = [], fast_csv.arrow_csv.open_csv
    monkeypatch.setattr(fast_csv.arrow_csv, "open_csv", lambda *a: calls.append(a) or parse(*a))
    monkeypatch.delattr(layout, "_collect")  # which is the careful reader's
    table = read_table(path, ReadOptions(), ["y", "site"], "data.path")
    assert table.find("y").numbers.tolist() == frame.y.tolist()
    assert np.isnan(table.find("count").numbers).sum() == 34
    assert table.find("site").labels[1][:2] == ["000", "001"]
    assert table.find("place").labels[1] == frame.place[:2].tolist()
    assert [options.use_threads for _, options, *_ in calls] == [False]


@pytest.mark.parametrize("extra", [1, 256])
def test_a_long_row_far_down_is_refused_with_its_line(tmp_path, extra):
    rows = ["x,y", *["1.5,2.5"] * 40_000]
    rows[35_000] += ",3" * extra
    (tmp_path / "t.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match=f"line 35001: {2 + extra} cells for 2 columns"):
        read_table(tmp_path / "t.csv", ReadOptions(), ["y"], "data.path")


def test_a_cell_that_is_too_long_for_csv_is_refused_far_down_too(tmp_path):
    rows = ["kind,y", *["a,1.5"] * 500, "x" * (csv.field_size_limit() + 1) + ",1.5"]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match="line 502: field larger than"):
        read_table(tmp_path / "t.csv", ReadOptions(), ["y"], "data.path")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_keep_their_numbers_across_blocks_and_blank_lines(tmp_path, monkeypatch, end):
    rows = ["A title", "x,y", *["a" * 58 + ",1.5", "", ","] * 40_000, "a,high"]
    (tmp_path / "t.csv").write_bytes(end.join(rows).encode())
    monkeypatch.delattr(layout, "_collect")
    table = read_table(tmp_path / "t.csv", ReadOptions(), ["y"], "data.path")
    assert table.lines.tolist() == list(range(3, len(rows) + 1, 3))


def test_a_byte_order_mark_in_the_first_row_is_left_to_the_careful_reader():
    assert read_columns("\ufeffx,y\n1,2".encode(), ",", 2, 2)
    assert not read_columns("x,y\n\ufeff1,2".encode(), ",", 2, 2)


def test_a_file_is_taken_only_if_csv_finds_each_line_the_same_row():
    draw, verdicts = random.Random(0), []
    for _ in range(300):
        pieces = ["", "a", "x" * draw.randint(1, 150), '""', '","', '"a""b"', f'"{"," * 70}"']
        lines = [",".join(draw.choices(pieces, k=3)) for _ in range(8)]
        if is_flawed := draw.random() < 0.5:
            row = draw.randrange(8)
            place = draw.randint(0, len(lines[row]))
            lines[row] = lines[row][:place] + draw.choice('",\r\n ') + lines[row][place:]
        text = "\n".join(lines)
        columns = read_columns(text.encode(), ",", 1, 3)
        verdicts.append(bool(columns))
        if columns:
            rows = csv.reader(text.splitlines(keepends=True), skipinitialspace=True)
            cells = [tuple(map(str.strip, row or [""] * 3)) for row in rows]
            assert list(zip(*columns, strict=True)) == cells
        else:
            assert is_flawed
    assert 150 < sum(verdicts) < 250


@pytest.mark.parametrize("slip", [40, 41])  # the first is among the rows that are sampled
def test_one_slip_does_not_settle_the_decimal_mark_of_other_columns(tmp_path, slip):
    rows = [f"{100 + row}.335;{200 + row}.125" for row in range(150)]
    rows[slip] = "2.5;3.125"
    (tmp_path / "t.csv").write_text("\n".join(["y;x", *rows]))
    table = read_table(tmp_path / "t.csv", ReadOptions(), ["y"], "data.path")
    with pytest.raises(InputError, match="a decimal mark or a thousands separator"):
        _ = table.find("x").numbers
