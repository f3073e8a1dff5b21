"""Files of SAS, SPSS, Stata and Excel as hospitals keep them, and polars and Arrow tables."""

import datetime
import gzip
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet
from support.tables import features, load, warned

from elmix.config.tables import ReadOptions
from elmix.errors import InputError
from elmix.tables.read.arrow import as_pandas
from elmix.tables.read.reader import read_table

WARDS = {1: "surgery", 2: "medicine", 3: "children"}


def read(path, expected=("y",), **options):
    return read_table(path, ReadOptions(), expected, "data.path", **options)


def cells(table):
    return {column.name: column.text.tolist() for column in table.columns.values()}


def site_rows(**columns):
    return pd.DataFrame({"price": np.arange(30) * 1.5, "x": np.arange(30) % 7 + 0.5} | columns)


def test_spss_labels_missing_values_and_times(tmp_path):
    moment = (datetime.date(2024, 10, 1) - datetime.date(1582, 10, 14)).days * 86_400.0
    frame = pd.DataFrame(
        {
            "ward": [1, 2, 9, 3],
            "pain": [0, 4, 10, 97],
            "sex": ["f", "m", "f", "x"],
            "quarter": [moment] * 3 + [np.nan],
            "stay": [92_460, 60.5, 0, np.nan],
        }
    )
    pyreadstat.write_sav(
        *(frame, tmp_path / "t.sav"),
        variable_value_labels={
            "ward": WARDS | {9: "elsewhere"},
            "pain": {0: "none", 10: "worst"},
            "sex": {"f": "female", "m": "male"},
        },
        missing_ranges={"ward": [9], "pain": [{"lo": 97, "hi": 99}], "sex": ["x"]},
        variable_format={"quarter": "QYR8", "stay": "TIME8"},
    )
    table = read(tmp_path / "t.sav")
    assert cells(table) == {
        "ward": ["surgery", "medicine", "", "children"],
        "pain": ["0", "4", "10", ""],
        "sex": ["female", "male", "female", ""],
        "quarter": ["2024-10-01 00:00:00"] * 3 + [""],
        "stay": ["25:41:00", "0:01:00.500", "0:00:00", ""],
    }
    np.testing.assert_array_equal(table.find("ward").numbers, [1, 2, np.nan, 3])


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_has_dates_by_their_formats(tmp_path, version):
    frame = pd.DataFrame({"y": [0, 250.01], "day": [-1, 1e9], "month": 31, "at": [90, np.nan]})
    formats = {"day": "YYMMDD10.", "month": "MONYY7.", "at": "DATETIME20."}
    path = tmp_path / "t.xpt"
    pyreadstat.write_xport(frame, path, file_format_version=version, variable_format=formats)
    assert cells(read(path)) == {
        "y": ["0", "250.01"],
        "day": ["1959-12-31 00:00:00", ""],
        "month": ["1960-02-01 00:00:00"] * 2,
        "at": ["1960-01-01 00:01:30", ""],
    }
    path.write_bytes((data := path.read_bytes()) + data[240:])
    with pytest.raises(InputError, match="holds several SAS data sets"):
        read(path)


def test_a_sas_data_set_takes_its_labels_from_the_catalog_beside_it(tmp_path):
    """ReadStat's C library wrote these two, since pyreadstat cannot. The last ward is ".A"."""
    saved = Path(__file__).parent / "sas"
    path = shutil.copy(saved / "visits.sas7bdat.gz", tmp_path)
    assert cells(read(path))["ward"] == ["1", "2", ""]
    catalog = gzip.decompress((saved / "formats.sas7bcat.gz").read_bytes())
    (tmp_path / "formats.sas7bcat").write_bytes(catalog)
    assert cells(read(path)) == {
        "ward": ["surgery", "medicine", ""],
        "sex": ["female", "male", "male"],
        "seen": ["1960-01-01 00:00:00", "1960-01-02 00:01:30", "2023-05-18 03:33:20"],
    }


def test_without_the_extra_the_remedy_is_named(tmp_path, monkeypatch):
    pyreadstat.write_sav(site_rows(), tmp_path / "t.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="pip install pyreadstat"):
        read(tmp_path / "t.sav")


def test_a_folder_may_mix_programs_and_widths_of_float(tmp_path):
    codes = np.resize([250.01, 428.1, 38.9], 30)
    site_rows(code=codes).to_csv(tmp_path / "a.csv", index=False)
    site_rows(code=codes.astype(np.float32)).to_parquet(tmp_path / "b.parquet")
    pyreadstat.write_xport(site_rows(code=codes), tmp_path / "d.xpt")
    for name in "ac":  # a.csv was made from a.sav
        pyreadstat.write_sav(site_rows(code=codes), tmp_path / f"{name}.sav")
    federation = load(tmp_path, site=None, categories="code")
    assert federation.names == list("abcd")
    assert sorted(features(federation)["code"]["categories"]) == ["250.01", "38.9", "428.1"]


def test_a_stata_value_without_a_label_changes_no_other(tmp_path):
    for site in "abc":
        wards = np.resize([1, 2, 3, 7] if site == "a" else [1, 2, 3], 30)
        pain = np.resize([0, 10] if site == "a" else range(11), 30)
        labels = {"ward": WARDS, "pain": {0: "none at all", 10: "worst"}}
        frame = site_rows(ward=wards, pain=pain)
        frame.to_stata(tmp_path / f"{site}.dta", write_index=False, value_labels=labels)
    federation = load(tmp_path, site=None, totals_only=True, test_share=0, heldout_share=0)
    assert {*features(federation)["ward"]["categories"]} == {None, *WARDS.values()}
    assert features(federation)["pain"]["centre"] == pytest.approx((150 + 2 * 138) / 90)


def test_a_label_given_twice_costs_only_its_column(tmp_path):
    frame = pd.DataFrame({"y": [1, 2], "ward": [1, 2]})
    labels = {"y": {1: "other", 2: "OTHER"}, "ward": WARDS}
    frame.to_stata(path := tmp_path / "t.dta", write_index=False, value_labels=labels)
    path.write_bytes(path.read_bytes().replace(b"OTHER", b"other"))
    table = read(path)
    assert cells(table) == {"y": ["1", "2"], "ward": ["surgery", "medicine"]}
    assert 'column "y" has one label for two codes' in table.remarks["labels y"].text


def test_parquet_with_nanoseconds_and_a_date_beyond_the_calendar(tmp_path):
    columns = {
        "clock": pa.array([3_600_000_000_001, None], pa.time64("ns")),
        "day": pa.array([1, 2**31 - 1], pa.date32()),
        "at": pa.array([0, 2**62], pa.timestamp("us", "UTC")),
    }
    parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    assert cells(read(tmp_path / "t.parquet")) == {
        "clock": ["01:00:00", ""],
        "day": ["1970-01-02", ""],
        "at": ["1970-01-01 00:00:00+00:00", ""],
    }


@pytest.mark.parametrize(
    "form",
    [lambda t: t, pl.DataFrame.lazy, pl.DataFrame.to_arrow, lambda t: t.to_arrow().to_batches()[0]],
)
def test_polars_and_arrow_keep_their_values(form):
    ward = pl.Series(["a", None], dtype=pl.Categorical)
    frame = as_pandas(form(pl.DataFrame({"id": [2**60 + 1, None], "ward": ward})))
    assert frame.iloc[0].tolist() == [2**60 + 1, "a"] and frame.iloc[1].isna().all()


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_a_cell_merged_downwards_is_in_each_row(tmp_path):
    rows = [["site", "y"], ["a", 1], [None, 2], [None, 3], [None, 4], ["b", 5], [None, 6]]
    table = read(workbook(tmp_path / "t.xlsx", rows, ["A2:A4", "A6:A7"]))
    assert cells(table)["site"] == ["a", "a", "a", "", "b", "b"]
    assert table.read_as_written([table.find("site")])[0].tolist() == cells(table)["site"]


def test_an_empty_row_of_a_sheet_is_still_predicted(tmp_path):
    path = workbook(tmp_path / "t.xlsx", [["x", "y"], [1, 2], [], [3, 4]])
    assert cells(read(path, keeps_empty_rows=True))["y"] == ["2", "", "4"]


def test_formulas_without_values_are_named(tmp_path):
    rows = [["site", "x", "price", "bmi"]]
    rows += [["ab"[n % 2], n % 7, n + 0.5, f"=B{n + 2}*2"] for n in range(30)]
    path = workbook(tmp_path / "t.xlsx", rows)
    assert 'column "bmi" has formulas with no saved values' in warned(load(path))
    with pytest.raises(InputError, match="formulas with no saved values"):
        load(path, target="bmi")


def test_strict_ooxml_is_refused_with_its_cause(tmp_path):
    usual = b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument"
    with (
        zipfile.ZipFile(workbook(tmp_path / "t.xlsx", [["y"], [1]])) as book,
        zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict,
    ):
        for name in book.namelist():
            strict.writestr(name, book.read(name).replace(*usual))
    with pytest.raises(InputError, match="strict OOXML; save it as"):
        read(tmp_path / "strict.xlsx")
