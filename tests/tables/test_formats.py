"""Packed files and other programs' files are read within a limit, or named."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import openpyxl
import pandas as pd
import pytest
from support.tables import SITES, contents, load, made_up_rows, write

from elmix.errors import InputError
from elmix.tables.read import formats

ROWS = made_up_rows()


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for index, member in enumerate(members):
            archive.writestr(f"{index}.csv", member)
    return buffer.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": zipped}


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_packed_file_is_read_up_to_the_limit(tmp_path, monkeypatch, suffix):
    clean = contents(load(write(tmp_path / "t.csv", ROWS)))
    data, path = (tmp_path / "t.csv").read_bytes(), tmp_path / f"t.csv.{suffix}"
    path.write_bytes(packed := PACKERS[suffix](data))
    monkeypatch.setattr(formats, "MAX_UNPACKED", len(data))
    assert contents(load(path)) == clean
    monkeypatch.setattr(formats, "_HELD", 100)  # so that it is measured first
    assert contents(load(path)) == clean
    monkeypatch.setattr(formats, "MAX_UNPACKED", len(data) - 1)
    with pytest.raises(InputError, match=rf"t\.csv\.{suffix} unpacks to more than"):
        load(path)
    path.write_bytes(packed[:-40])
    with pytest.raises(InputError, match=r"is a damaged|is not a whole"):
        load(path)


def test_endless_repeats_are_refused_early(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_HELD", 10**5)
    (tmp_path / "t.csv.bz2").write_bytes(bz2.compress(b"1" * 10**6))
    with pytest.raises(InputError, match="more than 1,000 times its size"):
        load(tmp_path / "t.csv.bz2")


def test_a_folder_passes_over_stata_and_archives_beside_other_tables(tmp_path):
    frame = pd.DataFrame({"x": range(20), "price": range(20)}) / 3
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    frame.to_csv(tmp_path / "b.csv.xz", index=False)
    assert load(tmp_path, site=None).names == ["a", "b"]
    for name in "ac":
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    assert load(tmp_path, site=None).names == ["a", "c"]


def test_workbooks_and_parquet_count_their_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_UNPACKED", 200_000)
    pd.DataFrame({"price": [0] * 30_000}).to_parquet(tmp_path / "zeros.parquet")
    pd.DataFrame({"price": ["x" * 30_000 + str(i) for i in range(9)]}).to_parquet(
        tmp_path / "long.parquet"
    )
    for name, cell in {"sparse": (4000, 1), "long": (1, "x" * 30_000)}.items():
        book = openpyxl.Workbook()
        for row in range(1, 10):
            book.active.cell(row, *cell)
        book.save(tmp_path / f"{name}.xlsx")
    for name in ("zeros.parquet", "long.parquet", "sparse.xlsx", "long.xlsx"):
        with pytest.raises(InputError, match=f"{name} unpacks to more than"):
            load(tmp_path / name)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = pd.DataFrame(ROWS).rename(columns={"température": "heat"})
    clean = load(write(tmp_path / "t.csv", frame.to_dict("records")))
    frame = frame.astype({"day": "datetime64[ns]", "drink": "category"})
    path = tmp_path / "t.dta"
    frame.to_stata(path, write_index=False, version=version, convert_dates={"day": "td"})
    federation = load(path)
    assert (federation.names, contents(federation)) == (SITES, contents(clean))
    whole = path.read_bytes()
    for size in (50, 400, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="is a damaged Stata file"):
            load(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"$FL2@(#) SPSS DATA FILE", "a damaged SPSS file"),
        (bytes(12) + b"\xc2\xea\x81\x60", "a damaged SAS file"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        (pickle.dumps(ROWS), "a Python pickle"),
        (b'[{"site": "a", "price": 1}]', "a JSON file"),
        (b"\n<!DOCTYPE html>", "a web page"),
        (b"\x28\xb5\x2f\xfd", "a Zstandard file"),
        (zipped(b"a", b"b"), 'a zip archive of "0.csv", "1.csv"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, content, name):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"t.csv is {name}"):
        load(tmp_path / "t.csv")
