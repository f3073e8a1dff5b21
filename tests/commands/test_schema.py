"""`elmix fit --schema`, in one process and on ranks that stand for machines."""

import json
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import yaml
from support.commands import ELMIX, elmix, free_port, started

import elmix as api
from elmix.errors import InputError

QUICK = {"rounds": 2, "agent.shared_steps": 10, "measure_alone": False, "device": "cpu"}
SCHEMA = {
    "fields": [
        {"name": "age", "type": "number", "constraints": {"minimum": 0, "maximum": 120}},
        {"name": "sex", "categories": ["1", "2"]},
        {"name": "y", "categories": ["ill", "well"]},
    ]
}
# The codes of `sex` are swapped, so a map that is not applied would go unnoticed.
MAP = "fields: {age: Alter, sex: {codes: {1: 2, 2: 1}}, y: {codes: {krank: ill, gesund: well}}}"


def rows_of(seed):
    draw = np.random.default_rng(seed)
    age, sex = draw.uniform(20, 90, 200).round(2), draw.integers(1, 3, 200)
    is_ill = age / 20 + 2 * sex + draw.normal(size=200) > 6
    return pd.DataFrame({"age": age, "sex": sex, "y": np.where(is_ill, "ill", "well")})


def in_german(rows):
    words = rows.y.map({"ill": "krank", "well": "gesund"})
    return rows.assign(sex=3 - rows.sex, y=words, Nachname="Unerhört").rename(
        columns={"age": "Alter"}
    )


ROWS = {"aarau": rows_of(0), "bonn": rows_of(1), "cork": rows_of(2)}


@pytest.fixture
def machines(tmp_path):
    """A folder for each site, with its file and its own copy of the schema."""
    for name, rows in ROWS.items():
        (tmp_path / name / "data").mkdir(parents=True)
        own = in_german(rows) if name == "bonn" else rows
        own.to_csv(tmp_path / name / "data" / f"{name}.csv", index=False)
        written = json.dumps(SCHEMA) if name == "cork" else yaml.safe_dump(SCHEMA)
        (tmp_path / name / f"{name}.schema").write_text(written)
    (tmp_path / "bonn" / "bonn.yaml").write_text(MAP)
    return tmp_path


def fit_on(machines):
    meeting = {"WORLD_SIZE": 3, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    with ExitStack() as stack:
        ranks = []
        for rank, name in enumerate(ROWS):
            command = [*ELMIX, "fit", "data", "--target", "y", "--schema", f"{name}.schema"]
            command += ["--map", "bonn.yaml"] * (name == "bonn") + ["--out", "run"]
            command += [f"{key}={value}" for key, value in QUICK.items()]
            ranks.append(
                stack.enter_context(started(command, machines / name, RANK=rank, **meeting))
            )
        return [rank.finish() for rank in ranks]


def fit_here(machines, tables=ROWS, **more):
    schema = machines / "cork" / "cork.schema"
    return api.fit(tables, "y", **{"schema": schema, "out": False, **QUICK, **more})


def test_sites_with_their_own_paths_and_maps_need_no_survey(machines):
    for outcome in fit_on(machines):
        assert outcome.code == 0, outcome.err
    bonn = machines / "bonn"
    sent = "".join(path.read_text() for path in bonn.rglob("sent.jsonl"))
    assert "column moments" in sent
    for survey in ("kinds of cell", "ColumnSurvey", '"categories', '"classes', "suspected codes"):
        assert survey not in sent
    elsewhere = [p for p in machines.rglob("*") if p.is_file() and bonn not in p.parents]
    for word in (b"Alter", b"krank", b"Nachname", b"bonn.yaml"):
        assert not [path for path in elsewhere if word in path.read_bytes()]

    own, run = bonn / "data" / "bonn.csv", api.load(bonn / "run")
    expected = fit_here(machines).predict(ROWS["bonn"], "bonn").probability_ill
    assert run.predict(own).probability_ill.tolist() == pytest.approx(expected.tolist(), abs=0.01)
    assert run.predict(ROWS["bonn"], map=False).equals(run.predict(own))
    assert run.evaluate(own).equals(run.evaluate(ROWS["bonn"], map=False))
    assert elmix("predict", bonn / "run", own, "--keep", "Alter").out.startswith("Alter,prediction")
    assert "--no-map" in elmix("evaluate", bonn / "run", machines / "cork/data/cork.csv").errors[0]


def test_sites_whose_schemas_differ_are_refused(machines):
    (machines / "cork" / "cork.schema").write_text(json.dumps(SCHEMA).replace("120", "110"))
    outcomes = fit_on(machines)
    for outcome in outcomes:
        assert outcome.code != 0
        assert 'ranks 0 and 2 have different schemas, in "age"' in outcome.err
    assert '"maximum": 110' in outcomes[2].err


def test_only_the_site_hears_of_its_mismatches(machines):
    rows = ROWS["cork"].copy()
    rows.loc[[3, 150], "age"] = 131.25, 7777.5
    rows.to_csv(machines / "cork" / "data" / "cork.csv", index=False)
    *others, cork = fit_on(machines)
    assert cork.code == 2
    assert 'line 5: "131.25"' in cork.err
    assert 'line 152: "7777.5"' in cork.err
    for outcome in others:
        assert outcome.code != 0
        assert "does not fit the schema" in outcome.err
        assert "131.25" not in outcome.err
        assert "line 5" not in outcome.err


def test_a_file_is_checked_before_any_rank_starts(machines, monkeypatch):
    monkeypatch.setattr("elmix.distributed.launcher.launch_ranks", pytest.fail)
    monkeypatch.chdir(machines / "bonn")
    outcome = elmix("fit", "data", "--target", "y", "--schema", "bonn.schema", "launch.nproc=2")
    assert outcome.code == 2
    assert 'there is no column "age"' in outcome.err
    assert 'line 2: "' in outcome.err


def test_one_process_takes_a_folder_of_maps(machines):
    own = ROWS | {"bonn": in_german(ROWS["bonn"])}
    run, plain = fit_here(machines, own, map=machines / "bonn"), fit_here(machines)
    for name in ("bonn", "cork"):
        assert run.predict(own[name], name).equals(plain.predict(ROWS[name], name))
    with pytest.raises(InputError, match="the sites have maps of their own"):
        run.predict(own["bonn"].assign(site="bonn"))


def test_init_from_allows_wider_ranges_and_no_other_categories(machines):
    fit_here(machines, out=machines / "first")
    later = machines / "later.json"
    later.write_text(json.dumps(SCHEMA).replace("120", "150"))
    assert fit_here(machines, schema=later, init_from=machines / "first").sites == list(ROWS)
    later.write_text(json.dumps(SCHEMA).replace('"2"', '"2", "3"'))
    for schema, message in ((later, 'need "sex"'), (None, "were fitted with one")):
        with pytest.raises(InputError, match=message):
            fit_here(machines, schema=schema, init_from=machines / "first")
