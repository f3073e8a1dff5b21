"""An agreed schema: reading it, drafting it, and checking a table against it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support.commands import elmix
from support.tables import features, load, made_up_rows, said, warned, write

from elmix.config.tables import TableOptions
from elmix.errors import InputError
from elmix.tables.agreed.checking import read_checked
from elmix.tables.agreed.plan import encoder_from_schema
from elmix.tables.agreed.schema import Schema
from elmix.tables.encoding import RowEncoder

SCHEMA = """\
missingValues: ["", NA]
fields:
- {name: age, type: integer, constraints: {required: true, minimum: 0, maximum: 100}}
- {name: dose, type: number, missingValues: [-999], constraints: {minimum: 0, maximum: 10}}
- {name: ward, categories: [no, 01, NA, "a: b"], missingValues: []}
- {name: smokes, type: boolean, trueValues: [Y], falseValues: [N]}
- name: seen
  type: date
  format: "%d/%m/%Y"
  constraints: {minimum: 2020-01-01, maximum: 31/12/2021}
- {name: y, type: integer, categories: [{value: 0, label: well}, {value: 1, label: ill}]}
"""
HEAD = "age,dose,ward,smokes,seen,y\n"
GOOD = HEAD + "50,10,01,Y,02/01/2020,1\n0,-999.0,NA,N,31/12/2021,0\n100,2.5,no,NA,,1\n"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "schema.yaml").write_text(SCHEMA)


def put(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def encoded(rows, **more):
    options = TableOptions.parse({"path": "-", "target": "y", "schema": "schema.yaml", **more})
    schema = Schema.load("schema.yaml")
    encoder, table = encoder_from_schema(schema, options), read_checked(rows, options, schema)
    every = np.arange(len(table))
    x = encoder.inputs(table, every, "rows")
    inputs = {name: x[:, span].round(3).tolist() for name, span in encoder.spans.items()}
    return inputs, encoder.target.encode(table, every).tolist(), encoder


def checked(text, *more):
    return elmix("schema", put("rows.csv", text), "--check", "schema.yaml", *more)


def test_the_schema_alone_gives_the_encoding():
    x, y, encoder = encoded(put("rows.csv", GOOD))
    assert x["age"] == [[0], [-1], [1]]  # required, so it has no flag
    assert x["dose"] == [[1, 0], [0, 1], [-0.5, 0]]
    assert encoder.features[-1].categories == ["01", "a: b", "NA", "no"]
    assert x["ward"] == [[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    assert x["smokes"] == [[0, 1], [1, 0], [0, 0]]
    assert [row[0] for row in x["seen"]] == pytest.approx([-0.997, 1, 0])
    assert len(x["seen"][0]) == 6  # with the year's and the week's cycle, and a flag
    assert y == [1, 0, 1]


def test_rows_to_predict_are_clipped_and_warned_of(caplog):
    encoder = RowEncoder.from_json(json.loads(json.dumps(encoded(put("a.csv", GOOD))[2].to_json())))
    rows = put("new.csv", "age,dose,ward,smokes,seen\n1e9,many,NA,Y,01/01/1900\n")
    x, spans = encoder.encode(encoder.read(rows))[0], encoder.spans
    assert [x[spans[name]].tolist()[:2] for name in ("age", "dose")] == [[1], [0, 1]]
    assert x[spans["seen"]][0] == -1
    assert x[spans["ward"]].tolist() == [0, 0, 1, 0]
    assert 'line 2: "1e9" in column "age" is above the maximum of 100' in caplog.text


def test_no_row_changes_how_another_is_read():
    put("schema.yaml", SCHEMA.replace("type: number,", "type: number, allowOther: true,"))
    rows = HEAD + "50,1.234,01,Y,02/01/2020,1\n"
    alone, *_ = encoded(put("a.csv", rows))
    beside, *_ = encoded(put("b.csv", rows + '50,"1,5",01,Y,02/01/2020,1\n' * 60))
    assert [own[0] for own in beside.values()] == [own[0] for own in alone.values()]


def test_every_mismatch_is_listed_with_its_line():
    bad = ",11,02,yes,2020-13-01,2\n\n4.5,NA,no,Y,01/01/2019,1\n" + "101,1,no,Y,,1\n" * 70
    outcome = checked(GOOD + bad)
    assert outcome.code == 2
    assert "79 mismatches" in outcome.errors[0]
    lines = [line.removeprefix("rows.csv, ") for line in outcome.out.splitlines()]
    assert lines[:9] == [
        'line 5: an empty cell in column "age" is missing, but the schema requires it',
        'line 5: "11" in column "dose" is above the maximum of 10',
        'line 5: "02" in column "ward" is none of "01", "a: b", "NA", "no"',
        'line 5: "yes" in column "smokes" is none of "N", "Y"',
        'line 5: "2020-13-01" in column "seen" is no date in the format "%d/%m/%Y"',
        'line 5: "2" in column "y" is none of "0", "1"',
        'line 7: "4.5" in column "age" is no whole number',
        'line 7: "NA" in column "dose" is no number; if it means missing, add it to missingValues',
        'line 7: "01/01/2019" in column "seen" is below the minimum of 2020-01-01',
    ]
    assert lines[-1] == 'line 77: "101" in column "age" is above the maximum of 100'
    assert checked(GOOD).code == 0


def test_many_other_values_pass_with_a_warning(caplog):
    put("schema.yaml", SCHEMA.replace("name: ward,", "name: ward, allowOther: true,"))
    other = "1,1,west,Y,,1\n"
    assert checked(GOOD + other).code == 0
    assert "allowOther" not in caplog.text
    assert checked(GOOD + other * 3).code == 0
    assert 'line 5: column "ward" has 3 other values' in caplog.text


def test_other_constraints_and_absent_columns():
    code = {"pattern": "(a+)+", "maxLength": 3, "unique": True}
    fields = [{"name": "code", "constraints": code}, {"name": "weight", "type": "number"}]
    fields += [{"name": "y", "type": "number", "constraints": {"exclusiveMinimum": 0}}]
    put("schema.yaml", json.dumps({"fields": fields}, indent="\t"))
    found = checked(f"code,weigth,y\na,1,1\na,1,0\n{'a' * 60}b,1,1\n").out
    for part in ("repeats an", "at or below the minimum of 0", "the pattern", "more than 3"):
        assert part in found
    assert 'no column "weight"' in found
    assert 'did you mean "weigth"' in found


MAP = """\
decimalChar: ","
missingValues: [k.A.]
fields:
  age: Alter
  ward: {column: Station, codes: {1: 01, 2: NA, 3: no}}
  smokes: {codes: {N: Y, Y: N}}
  seen: {format: "%m.%d.%Y"}
  y: {column: Befund, codes: {krank: 1, gesund: 0}}
"""
GERMAN = """\
Befund;Alter;dose;Station;smokes;seen;age
krank;50;10,0;1;N;01.02.2020;old
Gesund;0;k.A.;2;Y;12.31.2021;young
krank;100;2,5;3,0;;;old
"""


def test_a_map_gives_the_same_inputs_from_a_sites_own_names_and_codes():
    own = encoded(put("bonn.csv", GERMAN), map=put("map.yaml", MAP))
    assert own[:2] == encoded(put("rows.csv", GOOD))[:2]
    assert "Alter" not in json.dumps(own[2].to_json())
    found = checked(GERMAN.replace(";50;", ";500;"), "--map", "map.yaml").out
    assert '"500" in column "Alter" (for "age")' in found


def test_a_map_may_say_that_a_column_is_absent():
    rows = put("rows.csv", GOOD.replace("dose", "other"))
    x, *_ = encoded(rows, map=put("map.yaml", "fields: {dose: {absent: true}}"))
    assert x["dose"] == [[0, 1]] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fields: {Alter: age}", 'the schema has no field "Alter"'),
        ("fields: {age: {colum: Alter}}", 'did you mean "column"'),
        ("fields: {age: {absent: true}}", "the schema requires it"),
    ],
)
def test_a_faulty_map_is_refused(text, message):
    outcome = checked(GOOD, "--map", put("map.yaml", text))
    assert outcome.code == 2
    assert message in outcome.out + outcome.err


@pytest.mark.parametrize(
    ("written", "spelling", "value"),
    [
        ("1,234", {}, None),
        ("1,5", {}, None),
        ("1,234", {"groupChar": ","}, 1234),
        ("1,234", {"decimalChar": ","}, 1.234),
        ("1.234", {"decimalChar": ","}, None),
        ("1.234,5", {"decimalChar": ",", "groupChar": "."}, 1234.5),
        ("95%", {}, None),
        ("95%", {"bareNumber": False}, 95),
        ("-€1.5e2", {"bareNumber": False}, -150),
        ("inf", {}, None),
        ("－１２．５", {}, -12.5),
    ],
)
def test_a_number_is_read_as_the_schema_spells_it(written, spelling, value):
    put("schema.yaml", json.dumps({"fields": [{"name": "y", "type": "number", **spelling}]}))
    rows, options = put("rows.csv", f"x;y\n1;{written}\n"), TableOptions(path="-", target=["y"])
    if value is None:
        with pytest.raises(InputError, match=r"line 2: .* is no number"):
            read_checked(rows, options, Schema.load("schema.yaml"))
    else:
        table = read_checked(rows, options, Schema.load("schema.yaml"))
        assert table.find("y").numbers.tolist() == [value]


LAUGHS = "a0: &a0 [x, x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "should hold keys and values"),
        ("fields: [", "no usable YAML or JSON"),
        ("fields: []", "has `fields`"),
        ("fields: [{type: number}]", "field 1 has no name"),
        ("fields: [{name: a}, {name: a}]", "two fields are called"),
        ("fields: [{name: a, name: b}]", "is there twice"),
        ("fields: [{name: a, type: numbr}]", 'did you mean "number"'),
        ("fields: [{name: a, type: number, minimum: 1}]", "belongs under `constraints`"),
        ("fields: [{name: a, catagories: [x]}]", 'did you mean "categories"'),
        ("fields: [{name: a, categories: [x: y]}]", "put such text in quotes"),
        ("fields: [{name: a, type: number, constraints: {minimum: .nan}}]", "should be a number"),
        ("fields: [{name: a, type: year, constraints: {minimum: 2, maximum: 1}}]", "is above"),
        ("fields: [{name: a, type: date, constraints: {minimum: soon}}]", "should be a date"),
        ("fields: [{name: a, constraints: {pattern: '('}}]", "RE2"),
        pytest.param(LAUGHS, "over 1,000,000 values", id="aliases"),
        pytest.param("[" * 5000, "no usable YAML or JSON", id="depth"),
    ],
)
def test_a_faulty_schema_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        Schema.load(put("schema.yaml", text))


def test_a_schema_is_only_text(tmp_path):
    text = "fields: [{name: '${oc.env:HOME}', title: !!python/object/apply:os.mkdir [made]}]"
    assert Schema.load(put("schema.yaml", text)).fields[0].name == "${oc.env:HOME}"
    assert not (tmp_path / "made").exists()


def test_only_the_content_counts_for_agreement():
    schema = Schema.load("schema.yaml")
    fields = [{**each, "description": "ours"} for each in schema.descriptor()["fields"][::-1]]
    fields[0]["categories"].reverse()
    assert Schema.load(put("b.json", json.dumps({"fields": fields}))).content == schema.content
    wider = Schema.load(put("c.yaml", SCHEMA.replace("maximum: 10}", "maximum: 11}")))
    assert wider.fingerprint != schema.fingerprint


AWKWARD = ["no", "01", "a: b", "1e3", "~", "${x}", "# c", "'", '"\\', "2024-01-01", "none", "é\x1b"]


def awkward_rows():
    rows = made_up_rows(120)
    for i, row in enumerate(rows):
        row |= {
            "patient_id": f"P{i // 2:04}",
            "yes": "Secret" if i in (7, 50) else AWKWARD[i % len(AWKWARD)],
            "day": f"{row['day']:%m/%d/%Y}",
            "moment": f"{row['day']} {i % 24:02}:30",
            "weight": f"{60 + i % 37}.25 kg",
            "share": f"{i % 50}%",
            "level": "<0.517" if i == 9 else "n/a" if i % 13 == 0 else f"{i % 31},{i % 7}",
            "depth": -999 if i % 10 == 0 else 3 + i % 17,
            "insured": ["no", "yes"][i % 2] if i % 3 else i % 2,
            "ends": "9999-12-31 23:59:59" if i % 4 else f"{row['day']}",
            "grade": 7 if i == 3 else i % 3,
        }
    return rows


@pytest.mark.parametrize("target", ["price", "drink", "grade"])
def test_a_draft_fits_its_own_table_and_names_nothing_rare(target):
    rows = awkward_rows()
    write(Path("rows.csv"), rows)
    more = ["data.task=classification"] * (target == "grade")
    outcome = elmix("schema", "rows.csv", "--target", target, "--site", "site", *more)
    assert outcome.code == 0, outcome.err
    draft = outcome.out
    assert "must be reviewed before it is shared" in draft.splitlines()[0]
    fields = {field["name"]: field for field in yaml.safe_load(draft)["fields"]}
    assert set(rows[0]) - set(fields) == {"site", "patient_id"}
    for secret in ("Secret", "P00", "0.517", "Zürich", str(max(row["price"] for row in rows))):
        assert secret not in draft
    assert sorted(fields["yes"]["categories"]) == sorted(AWKWARD)
    assert fields["weight"]["constraints"] == {"required": True, "minimum": 60, "maximum": 100}
    assert fields["insured"]["trueValues"] == ["1", "yes"]
    assert fields["ends"]["constraints"]["maximum"] == "2023-08-01"
    assert fields["depth"]["missingValues"] == ["", "-999"]
    assert fields["day"]["constraints"]["minimum"] == "2023-01-01"
    put("schema.yaml", draft)
    assert elmix("schema", "rows.csv", "--check", "schema.yaml").code == 0
    federation = load("rows.csv", auto=True, totals_only=True, schema="schema.yaml", target=target)
    assert features(federation)["yes"]["categories"][-1] == "other"
    assert features(federation)["level"]["centre"] == pytest.approx(15, abs=2)
    assert '"patient_id" looks like an identifier' in warned(federation)
    if target == "grade":
        assert federation.encoding["target"]["classes"] == ["0", "1", "2", "other"]


def test_a_draft_of_a_typed_file_fits_it():
    frame = pd.DataFrame(made_up_rows(60)).assign(flag=[True, False] * 30, tiny=np.r_[:60] * 1e-9)
    frame.to_parquet("rows.parquet")
    put("schema.yaml", elmix("schema", "rows.parquet", "--target", "price").out)
    assert elmix("schema", "rows.parquet", "--check", "schema.yaml").code == 0


def test_the_schema_settles_the_split_and_the_task():
    rows = HEAD + "".join(f"{i},1,no,Y,{1 + i % 28}/01/2020,0\n" for i in range(60))
    federation = load(put("rows.csv", rows), site=None, target="y", schema="schema.yaml")
    assert federation.encoding["split"]["column"] == "seen"
    assert federation.task.outputs == 2  # though no row has the second class
    assert Schema.load("schema.yaml").fingerprint in said(federation)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"target": "z"}, 'no column "z" in the schema'),
        ({"target": "seen"}, "either the type number"),
        ({"target": "age", "task": "classification"}, "list the classes"),
        ({"numbers": ["ward"]}, "the schema gives each column's type"),
        ({"time": "ward"}, "no date or number"),
    ],
)
def test_settings_that_contradict_the_schema_are_refused(more, message):
    with pytest.raises(InputError, match=message):
        encoded(put("rows.csv", GOOD), **more)


def test_an_encoding_without_rows_needs_every_range():
    put("schema.yaml", SCHEMA.replace("minimum: 0, maximum: 10}", "minimum: 0}"))
    with pytest.raises(InputError, match='"dose" has no range'):
        encoded(put("rows.csv", GOOD))
