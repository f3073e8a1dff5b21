"""Tables as people save them give the clean file's result, or a message that names the cause."""

import ast
import datetime
import gzip
import inspect
import sys
from pathlib import Path

import pandas as pd
import pytest
from support.tables import SITES, contents, features, load, made_up_rows, warned, write

from elmix.config.tables import ReadOptions
from elmix.errors import InputError
from elmix.tables.read.reader import read_table, table_from_frame

ROWS = made_up_rows()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return load(write(tmp_path_factory.mktemp("clean") / "clean.csv", ROWS))


def numbers_as(style, marks=",."):
    def cell(value):
        is_number = isinstance(value, int | float)
        return style.format(value).translate(str.maketrans(",.", marks)) if is_number else value

    return cell


def dates_as(style):
    return lambda value: value.strftime(style) if isinstance(value, datetime.date) else value


def missing_as(marker):
    return lambda value: marker if value is None else value


WRITTEN = {
    **{name: {"encoding": name} for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "cp1252": {"encoding": "cp1252"},
    "crlf": {"lineterminator": "\r\n"},
    "cr": {"lineterminator": "\r"},
    "tabs": {"delimiter": "\t"},
    "bars": {"delimiter": "|"},
    "spaces": {"delimiter": " ", "cell": missing_as("NA")},
    "quotes": {"quoting": 1},
    "decimal commas": {"delimiter": ";", "cell": numbers_as("{}", ".,")},
    "thousands commas": {"cell": numbers_as("{:,}")},
    "thousands points": {"delimiter": ";", "cell": numbers_as("{:,}", ".,")},
    "thousands spaces": {"delimiter": ";", "cell": numbers_as("{:,}", "\u00a0,")},
    "units": {"cell": numbers_as("{} kg")},
    "padding": {"cell": lambda value: f" {'' if value is None else value}  "},
    **{f"missing {m}": {"cell": missing_as(m)} for m in ["?", "NA", "NaN", "#N/A", "null", "-"]},
    **{s: {"cell": dates_as(s)} for s in ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y"]},
}


@pytest.mark.parametrize("how", WRITTEN)
def test_ways_of_writing(tmp_path, clean, how):
    federation = load(write(tmp_path / "t.csv", ROWS, **WRITTEN[how]))
    assert federation.names == SITES
    assert contents(federation) == contents(clean)


EDITS = {
    "title": lambda head, body: ["Prices, by site", "price", "", head, *body],
    "padded title": lambda head, body: ["Export,,,,,", "Made:,today,,,,", ",,,,,", head, *body],
    "sep line": lambda head, body: ["sep=,", head, *body],
    "header case": lambda head, body: [head.upper().replace(",", " , "), *body],
    "empty rows": lambda head, body: [head, "", *body[:5], ",,,,,", "  ", *body[5:], ",,,,,"],
    "repeated header": lambda head, body: [head, *body[:40], head, *body[40:]],
    "units row": lambda head, body: [head, ",,°C,EUR,,EUR", *body],
    "total and note": lambda head, body: [head, *body, "Total,,1,2,,3", "Source: the shops"],
    "trailing commas": lambda head, body: [line + "," for line in (head, *body)],
    "index": lambda head, body: ["," + head, *(f"{i},{line}" for i, line in enumerate(body))],
    "reversed": lambda head, body: [",".join(line.split(",")[::-1]) for line in (head, *body)],
}


@pytest.mark.parametrize("edit", EDITS)
def test_layouts(tmp_path, clean, edit):
    path = tmp_path / "t.csv"
    write(path, ROWS)
    head, *body = path.read_text("utf-8").splitlines()
    path.write_text("\n".join(EDITS[edit](head, body)), "utf-8")
    assert contents(load(path)) == contents(clean)


def test_gzip_parquet_and_xlsx(tmp_path, clean):
    write(tmp_path / "t.csv", ROWS)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress((tmp_path / "t.csv").read_bytes()))
    frame = pd.DataFrame(ROWS)
    frame.set_index("site").to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"about": ["prices"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
    for name in ("t.csv.gz", "t.parquet", "t.xlsx"):
        assert contents(load(tmp_path / name)) == contents(clean), name


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame(ROWS[:30]).to_excel(book, sheet_name="2023", index=False)
        pd.DataFrame(ROWS[:60:3]).to_excel(book, sheet_name="2024", index=False)
    with pytest.raises(InputError, match=r'data\.sheet.*"2023", "2024"'):
        load(tmp_path / "t.xlsx")
    assert load(tmp_path / "t.xlsx", sheet=2024).names == ["007"]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    pd.DataFrame(ROWS[:3]).to_excel(tmp_path / "t.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install openpyxl$"):
        load(tmp_path / "t.xlsx")


def test_a_frame_may_hold_text_that_is_not_unicode():
    names = ["caf\udce9", "caf\udce8", "2", "caf\udce9"]
    table = table_from_frame(pd.DataFrame({"x": pd.Series(names, dtype=object)}), ReadOptions())
    assert table.find("x").text.tolist() == names
    assert table.find("x").parsed.values[2] == 2


def test_reading_knows_nothing_of_sites_or_ranks():
    allowed = ("elmix.tables.read.", "elmix.core.", "elmix.config.", "elmix.errors")
    imported = set()
    for path in Path(inspect.getfile(read_table)).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {start + alias.name for alias in node.names}
    own = {name for name in imported if name.startswith("elmix")}
    assert own
    assert [name for name in own if not name.startswith(allowed)] == []


def test_no_header(tmp_path, clean):
    path = write(tmp_path / "t.csv", ROWS, header=False)
    assert contents(load(path, columns=list(ROWS[0]))) == contents(clean)
    with pytest.raises(InputError, match=r"data\.columns"):
        load(path)
    with pytest.raises(InputError, match=r"names 2 columns, but .* has 6"):
        load(path, columns=["site", "price"])
    with_header = write(tmp_path / "h.csv", ROWS)
    assert contents(load(with_header, columns=list(ROWS[0]))) == contents(clean)


def test_code_pages(tmp_path):
    def saved(sites, encoding):
        rows = [{"site": sites[i % 2], "x": i / 7, "price": i % 13 / 2} for i in range(40)]
        return write(tmp_path / "t.csv", rows, encoding=encoding)

    cities = ["Москва", "Санкт-Петербург"]
    assert load(saved(cities, "cp1251")).names == cities
    path = saved(["Kraków", "Łódź"], "cp1250")
    assert "data.encoding" in warned(load(path))
    assert load(path, encoding="cp1250").names == ["Kraków", "Łódź"]


def test_an_ambiguous_number_names_its_line_and_the_key(tmp_path):
    rows = [{"site": "a", "x": f"{i + 1},234", "price": 100 + i * i} for i in range(21)]
    path = write(tmp_path / "t.csv", rows, delimiter=";")
    with pytest.raises(InputError, match=r'line 2: "1,234" in column "x".*data\.decimal'):
        load(path)
    shares = {"test_share": 0, "heldout_share": 0}
    assert features(load(path, decimal="comma", **shares))["x"]["centre"] == pytest.approx(11.234)
    assert features(load(path, decimal="point", **shares))["x"]["centre"] == pytest.approx(11234)


def test_an_ambiguous_date_names_its_line_and_the_key(tmp_path):
    rows = [{"site": "a", "on": f"01/{i % 3 + 2:02}/2024", "price": i / 3} for i in range(30)]
    path = write(tmp_path / "t.csv", rows)
    with pytest.raises(InputError, match=r'line 2: "01/02/2024".*data\.date_order'):
        load(path)
    assert features(load(path, date_order="mdy"))["on"]["scale"] < 1
    assert features(load(path, date_order="dmy"))["on"]["scale"] > 20


def test_a_cell_may_span_lines(tmp_path):
    rows = [{**row, "drink": row["drink"].replace(" ", ",\n")} for row in ROWS]
    assert "still, water" in features(load(write(tmp_path / "t.csv", rows)))["drink"]["categories"]


def test_a_cell_of_two_lines_with_as_many_commas_around_each_is_no_open_quote(tmp_path):
    (tmp_path / "t.csv").write_text('a,b,note,y\n1,2,"Includes:\nasses, mules",3\n4,5,x,6\n')
    table = read_table(tmp_path / "t.csv", ReadOptions(), ["y"], "data.path")
    assert table.find("y").numbers.tolist() == [3, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"site,x,price\n", "a header and no rows"),
        (b"site,x,price\na,1,2\na,1,5,3\n", "line 3: 4 cells for 3 columns"),
        (b'site,x,price\na,"1,2\na,3,4\na,5,6\n', "line 2: a quote opens"),
        (b'site,x,price\na,"1,2\na,3,4\na,"5",6\n', "line 2: a quote opens"),
        (b"site,x,x,price\na,1,2,3\n", 'two columns are called "x"'),
        ("site,x,price\né,1,2\nü,1,2\n".encode() + b"\xe9,3,4\n", r"line 4.*data\.encoding"),
        (b"\x1f\x8b\x08broken", "damaged gzip"),
        (b"PAR1 broken PAR1", "damaged Parquet"),
        (b"PK\3\4 broken", "not a whole xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        (bytes(range(256)) * 20, "is not a table"),
        (",".join(f"c{i}" for i in range(5001)).encode(), "5,001 columns, and the limit"),
        (b"site,x,prize\na,1,2\n", 'no column "price".*did you mean "prize"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_files(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "t.csv")
