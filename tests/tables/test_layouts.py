"""Tables as R, weather services, registries and spreadsheets lay them out."""

import openpyxl
import pandas as pd
import pytest
from support.tables import contents, load, made_up_rows, said, warned, without, write

from elmix.config.tables import ReadOptions, TableOptions
from elmix.errors import InputError
from elmix.tables.read.reader import read_table
from elmix.tables.read.table import Cell

ROWS = made_up_rows()


def read(tmp_path, text, expected=("y",), **options):
    (tmp_path / "t.txt").write_text(text, "utf-8")
    return read_table(tmp_path / "t.txt", ReadOptions(**options), expected, "data.path")


def cells(table):
    return {column.name: column.text.tolist() for column in table.columns.values()}


def remarks(table):
    return "\n".join(remark.with_cell for remark in table.remarks.values())


@pytest.mark.parametrize("delimiter", " \t,")
def test_row_names_from_r(tmp_path, delimiter):
    text = '"site" "x" "y"\n"1" "a" 1.5 2\n"2" "a" NA 3\n"7" "b" 4 5\n'.replace(" ", delimiter)
    columns = {"site": ["a", "a", "b"], "x": ["1.5", "NA", "4"], "y": ["2", "3", "5"]}
    table = read(tmp_path, text)
    assert cells(table) == columns
    assert "row name" in remarks(table)
    named = read(tmp_path, text, columns=["row", "site", "x", "y"])
    assert cells(named) == {"row": ["1", "2", "7"], **columns}


def test_quotes_as_r_escapes_them(tmp_path):
    table = read(tmp_path, '"u" "y"\n"1" "5\\" pipe" 2\n"2" "the \\"Inn\\"" 3\n')
    assert cells(table) == {"u": ['5" pipe', 'the "Inn"'], "y": ["2", "3"]}
    table = read(tmp_path, 'u,v,y\n"C:\\a\\","b",2\n"c\\""d",e,3\n')
    assert cells(table)["u"] == ["C:\\a\\", 'c\\"d']


def test_a_remark_on_every_row_shifts_no_column(tmp_path):
    table = read(tmp_path, "day x y\n1 5 6 Provisional\n2 7 8 Provisional\n")
    assert cells(table) == {"day": ["1", "2"], "x": ["5", "7"], "y": ["6", "8"]}


STATION = """\
Madeupton, 25m above the sea
An estimate has a * after it.
  yyyy  mm     y    sun
            degC  hours
  2020   1   1.5    ---
  2020   2  11.6*  53.4
  2020   3   3.5   81.8#  Provisional
  2020   4   4.5   60.5   Moved to 5 High Street
Site closed
"""


def test_a_station_file(tmp_path):
    table = read(tmp_path, STATION)
    assert table.lines.tolist() == [5, 6, 7, 8]
    assert table.find("y").numbers.tolist() == [1.5, 11.6, 3.5, 4.5]
    assert table.find("sun").numbers[1:].tolist() == [53.4, 81.8, 60.5]
    assert set(table.remarks) == {"title", "not data", "trailing", "footnotes y", "footnotes sun"}
    assert "line 7: words after the last column were left out" in remarks(table)
    assert 'line 6: column "y" was read as numbers, without their footnote' in remarks(table)
    one_word = STATION.replace("Moved to 5 High Street", "")
    named = read(tmp_path, one_word, columns=["yyyy", "mm", "y", "sun", "note"])
    assert cells(named)["note"] == ["", "", "Provisional", ""]


@pytest.mark.parametrize(
    "remark", ["\tProvisional", " (estimated)", " * revised", "\nClosed in 2020"]
)
def test_remarks_among_a_station_s_rows(tmp_path, remark):
    table = read(tmp_path, STATION.replace("53.4", f"53.4{remark}"))
    assert table.find("y").numbers.tolist() == [1.5, 11.6, 3.5, 4.5]
    assert table.find("sun").numbers[1] == 53.4


def test_flags_and_their_notes(tmp_path):
    rows = "".join(f"a,1,{y}\n" for y in ("1.5E", "2 p", "3¹", "4 Provisional", "10³", "720p", "5"))
    table = read(tmp_path, f"site,x,y\n{rows}¹ revised, see above\nSource: Office, 2024\n")
    assert list(map(str, table.find("y").numbers)) == [
        "1.5",
        "2.0",
        "3.0",
        "4.0",
        "nan",
        "nan",
        "5.0",
    ]


@pytest.mark.parametrize(
    ("rows", "extra"),
    [
        ("a 1 2\nb 3 4\nNew York 5 6", "6"),
        ("a 1 2\nb 3 4\nNew York 5 NA", "NA"),
        ("a 1 2\nb 3 4\nNew York 5 lost", "lost"),
        ("1 2 Oslo\n3 4 Bern\n5 6 New York", "York"),
    ],
)
def test_a_value_that_holds_the_delimiter_is_no_remark(tmp_path, rows, extra):
    with pytest.raises(InputError, match=f'line 4: 4 cells for 3 columns, with "{extra}" left'):
        read(tmp_path, f"u v y\n{rows}\n")


PRESSURES = ["site", "Before sys", "Before dia", "After sys", "After dia", "y"]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("site,Before,,After,,y\n,sys,dia,sys,dia,", PRESSURES),
        ("site,Before,Before,After,After,y\n,sys,dia,sys,dia,kg", PRESSURES),
        ("Survey\n,Before,,After,,\nsite,sys,dia,sys,dia,y", PRESSURES),
        ("site,Pressure,,Size,,y\n,sys,dia,h,w,", ["site", "sys", "dia", "h", "w", "y"]),
        (
            "site,u,,v,,y\n,2020,2021,2020,2021,",
            ["site", "u 2020", "u 2021", "v 2020", "v 2021", "y"],
        ),
        ("site,u,,v,,y\n,1,2,1,2,", ["site", "u 1", "u 2", "v 1", "v 2", "y"]),
        ("site,Arm,,,,y\n,Before,,After,,\n,sys,dia,sys,dia,", PRESSURES),
        (",Before,Before,After,After,y\n,sys,dia,sys,dia,\nsite,,,,,", PRESSURES),
        (
            "site,a,b,c,d,y\nWhere?,Age?,Size?,Far?,Near?,Score\nq1,q2,q3,q4,q5,q6",
            ["site", *"abcdy"],
        ),
        ("Made:,today,,,,\n,a,b,c,d,y", ["a", "b", "c", "d", "y"]),
        ("site,a,b,c,d,y\n,mm,mm,kg,kg,", ["site", "a", "b", "c", "d", "y"]),
    ],
)
def test_a_header_of_two_rows(tmp_path, header, names):
    text = header + "".join(f"\na,{i},2,3,4,5" for i in range(4))
    for expected in (["y", "site"], names[1:-1]):  # as in training, and in predicting
        table = read(tmp_path, text, expected)
        assert (list(cells(table)), len(table)) == (names, 4)


def test_merged_cells_keep_the_names_that_an_earlier_model_needs(tmp_path):
    book = openpyxl.Workbook()
    for row in (["site", "Before", None, "After", None, "y"], [None, *["sys", "dia"] * 2]):
        book.active.append(row)
    for span in ("A1:A2", "B1:C1", "D1:E1", "F1:F2"):
        book.active.merge_cells(span)
    for row in range(3):
        book.active.append(["a", row, 2, 3, 4, 5])
    book.save(path := tmp_path / "t.xlsx")
    assert list(cells(read_table(path, ReadOptions(), ["After dia"], "rows"))) == PRESSURES
    earlier = cells(read_table(path, ReadOptions(), ["Before", "After"], "rows"))
    assert (earlier["Before"], earlier["After"]) == (["0", "1", "2"], ["3"] * 3)


def test_a_sheet_for_each_site(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        pd.DataFrame({"about": ["prices"]}).to_excel(book, sheet_name="notes")
        for start, (site, rows) in enumerate(pd.DataFrame(ROWS).groupby("site")):
            rows = pd.DataFrame(without(rows.to_dict("records"), "site"))
            rows.iloc[:, :: (-1) ** start].to_excel(
                book, sheet_name=site, index=False, startrow=start
            )
    with pytest.raises(InputError, match=r"if each sheet is a site, train with data\.site=sheet"):
        load(path, site=None)
    federation = load(path, site="sheet")
    assert contents(federation) == contents(load(write(tmp_path / "t.csv", ROWS)))
    assert 'left out the sheets that have no "price": "notes"' in warned(federation)
    table = read_table(path, ReadOptions(), ["price", "sheet"], "rows")
    assert table.where(30).endswith('t.xlsx, sheet "NA", line 3')


def test_sheets_that_are_no_sites(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "y"])
    rows = [["x", "y"], [1, 2], [3, 4]]
    for title, own in {"a": rows, "b": rows, "old": rows, "means": [["at", "y"], ["a", 3]]}.items():
        sheet = book.create_sheet(title)
        for row in own:
            sheet.append(row)
    book["old"].sheet_state = "hidden"
    book.save(path := tmp_path / "t.xlsx")
    table = read_table(path, ReadOptions(), ["y", "sheet"], "data.path")
    assert cells(table) == {"x": ["1", "3"] * 2, "y": ["2", "4"] * 2, "sheet": [*"aabb"]}
    for reason in ('are hidden: "old"', 'have no rows: "Sheet"', 'have other columns: "means"'):
        assert reason in remarks(table)


def test_a_stata_scale_with_labels_at_its_ends_is_numbers(tmp_path):
    labels = {"y": {0: "Never", 10: "Always", 99: "Refused"}, "sex": {1: "f", 2: "m"}}
    frame = pd.DataFrame({"y": [0, 4, 10, 99], "sex": [1, 2, 2, 1]})
    frame.to_stata(path := tmp_path / "t.dta", write_index=False, value_labels=labels)
    table = read_table(path, ReadOptions(), ["y"], "data.path")
    assert cells(table) == {"y": ["0", "4", "10", "Refused"], "sex": [*"fmmf"]}


@pytest.mark.parametrize("first", ["c,<0.5,<0.5", "c,> 9,<LOD", "a,ND,ND", "2024-01-31,ND,ND"])
def test_a_first_row_of_words_can_be_data(tmp_path, first):
    table = read(tmp_path, f"site,x,y\n{first}\na,1,2\nb,3,4\n")
    assert table.find("y").numbers[1:].tolist() == [2, 4]
    assert list(table.remarks) == ["strays y"]
    assert "line 2" in remarks(table)


def test_targets_in_rows_with_no_site(tmp_path):
    rows = [{**row, ("price", "site")[i % 2]: None} for i, row in enumerate(ROWS)]
    with pytest.raises(
        InputError, match='line 3: the 45 rows with a value of "price" have no site'
    ):
        load(write(tmp_path / "t.csv", rows))
    assert "45 rows with no site" in warned(load(write(tmp_path / "t.csv", ROWS + rows)))
    few = load(write(tmp_path / "t.csv", ROWS + rows[:2]))
    assert "1 row with no site" in said(few)
    assert "no site" not in warned(few)


@pytest.mark.parametrize("end", [b"\n", b"\r", b"\r\n"])
def test_a_bad_byte_is_found_with_any_line_ends(tmp_path, end):
    (tmp_path / "t.csv").write_bytes(end.join([b"site,x,price", b"a,1,2", b"\x8d,3,4"]))
    with pytest.raises(InputError, match="line 3: this is not cp1252"):
        load(tmp_path / "t.csv", encoding="cp1252")


def test_an_older_run_gets_the_rows_that_it_began_with(tmp_path):
    def as_before(text):
        (path := tmp_path / "t.csv").write_text(text)
        options = TableOptions(path=str(path), target=["y"], rules_version=1)
        return read_table(path, options, ["y"], "data.path")

    table = as_before("site,x,y\na,<1,<1\na,1,2\na,2,3\na,---,4*\n")
    assert table.lines.tolist() == [3, 4, 5]
    assert [table.find(name).kinds[-1] for name in "xy"] == [Cell.WORD] * 2
    table = as_before("site,A,,B,,y\n,u,v,u,v,\n" + "a,1,2,3,4,5\n" * 3)
    assert (list(cells(table)), len(table)) == (["site", "A", "B", "y"], 3)


@pytest.mark.parametrize("slip", ["red.", "ｒｅｄ"])
def test_categories_that_differ_by_a_slip_are_noticed(tmp_path, slip):
    rows = [row | {"paint": ["red", slip, "blue", "red"][i % 4]} for i, row in enumerate(ROWS)]
    assert f'"red", "{slip}" count as different' in warned(load(write(tmp_path / "t.csv", rows)))
