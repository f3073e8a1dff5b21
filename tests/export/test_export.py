import shutil
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
import torch
from support.commands import elmix as command
from support.deployed import assert_agrees, outputs_of

import elmix

pytestmark = pytest.mark.usefixtures("no_report")

SAVED = Path(__file__).parents[1] / "saved"
SHORT = {"rounds": 1, "agent.shared_steps": 20, "model.width": 4, "device": "cpu"}
SITES = ["Arnhem", "Bergen", "Cardiff"]
KINDS = ["a.b (c)|d*", "Größe 1", "İzmir", "7"]
# As other programs might write those, and then what no table had.
SPELT = ["A.B (C)|D*", " GRÖSSE  1 ", "Gro\u0308ße 1", "İZMIR", "7.0", "axb (c)|d", "d", None, "NA"]


def table(count=300, seed=0):
    draw = np.random.default_rng(seed)
    site = np.resize(SITES, count)
    rows = pd.DataFrame(
        {
            "site": site,
            "prediction": draw.normal(size=count),
            "größe, in m/s:0": np.where(draw.random(count) < 0.2, np.nan, draw.normal(size=count)),
            "age": np.where(draw.random(count) < 0.1, -999, draw.integers(20, 80, count)),
            "kind": draw.choice(KINDS, count),
            "doctor": np.where(draw.random(count) < 0.5, "locum", np.char.add("of", site)),
            "seen": pd.Timestamp("2023") + pd.to_timedelta(draw.integers(0, 9000, count), "h"),
        }
    )
    trend = (rows.seen - rows.seen.min()).dt.days / 100
    signal = rows.prediction + rows.kind.map(KINDS.index) + 2 * (rows.doctor == "locum") + trend
    return rows.assign(y=signal + draw.normal(0, 0.1, count))


def fresh():
    rows = table(90, 1)
    rows["kind"] = np.resize(np.array(KINDS + SPELT, object), len(rows))
    rows.loc[::2, "seen"] += pd.Timedelta(days=300)
    rows.loc[::7, "seen"] = pd.NaT
    rows.loc[:3, "prediction"] = np.nan, np.inf, 1e4, -1e300
    return rows


def weights_in(path):
    """The bytes of all float32 values."""
    stored = onnx.load(path).graph.initializer
    return b"".join(each.raw_data for each in stored if each.data_type == each.FLOAT)


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    """Each site falls back by half on its own model."""
    rows, out = table(), tmp_path_factory.mktemp("export") / "run"
    rows.loc[rows.site == "Cardiff", "größe, in m/s:0"] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("elmix.models.tabular.Tabular.share_for", lambda *_: 0.5)
        return elmix.fit(rows, "y", "site", time="seen", out=out, **SHORT), out


def test_a_forecast_that_falls_back_agrees_and_holds_nothing_of_the_other_sites(forecast, tmp_path):
    (run, folder), path = forecast, tmp_path / "model.onnx"
    model = run.model("Bergen")
    assert model.own is not None and model.local.forecast is not None
    said = command("export", folder, "--site", "Bergen", "--out", path)
    assert 'the model of site "Bergen"' in said.out and '"input_prediction"' in said.out
    assert not said.err
    assert_agrees(path, fresh(), run.predict(fresh(), "Bergen"))
    for rows in (fresh()[:1], fresh()[:0]):
        assert outputs_of(path, rows)[0]["prediction"].shape == (len(rows),)
    written = path.read_bytes().lower()
    assert b"ofbergen" in written
    for text in ("arnhem", "cardiff", str(tmp_path), "site-packages", ".py"):
        assert text.encode() not in written


def test_one_file_gives_the_common_model_of_classes_with_no_sites_own_category(tmp_path):
    rows = table().drop(columns="seen").assign(y=lambda f: 10 * pd.qcut(f.y, 3, labels=False))
    settings = SHORT | {"data.task": "classification", "measure_alone": False}
    run = elmix.fit(rows, "y", "site", out=tmp_path / "run", **settings)
    alone = shutil.copy(tmp_path / "run/models/Arnhem.safetensors", tmp_path)
    said = command("export", alone, "--out", path := tmp_path / "common.onnx")
    assert "wrote the common model" in said.out
    assert_agrees(path, fresh(), run.predict(fresh(), side={}))
    assert not any(site.lower().encode() in path.read_bytes().lower() for site in SITES)
    own = run.model("Arnhem").local.offsets.detach().numpy()
    assert own.any() and own.tobytes() not in weights_in(path)


SCHEMA = """\
missingValues: ["", "-1", unknown]
fields:
  - {name: dose, type: number, constraints: {minimum: -2, maximum: 2}}
  - {name: weight, type: number, constraints: {minimum: 0, maximum: 9}}
  - {name: day, type: date, constraints: {minimum: 2023-01-01, maximum: 2024-01-01}}
  - {name: ward, type: string, categories: [east, west], allowOther: true}
  - {name: smokes, type: boolean}
  - {name: y, type: string, categories: [ill, well]}
"""
MAP = """\
fields:
  dose: {column: Dosis, codes: {"9": "0.5"}}
  weight: {absent: true}
  ward: {codes: {O: east, W: west}}
  smokes: {trueValues: [ja], falseValues: [nein]}
"""


def test_a_private_run_reads_by_its_schema_and_map_and_drops_the_other_sites_levels(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("elmix.private.noise.urandom", np.random.default_rng(0).bytes)
    draw, count = np.random.default_rng(0), 120
    for name in ("data", "maps"):
        (tmp_path / name).mkdir()
    (tmp_path / "schema.yaml").write_text(SCHEMA)
    (tmp_path / "maps/Bergen.yaml").write_text(MAP)
    for site in SITES:
        dose, is_east, smokes = draw.uniform(-2, 2, count), *(draw.random((2, count)) < 0.5)
        day = pd.Timestamp("2023") + pd.to_timedelta(draw.integers(0, 300, count), "D")
        rows = pd.DataFrame(
            {"day": day, "y": np.where(dose**2 + is_east > smokes + 1, "ill", "well")}
        )
        if site == "Bergen":
            own = rows = rows.assign(Dosis=dose, ward=np.where(is_east, "O", "W"))
            rows["smokes"] = np.where(smokes, "ja", "nein")
        else:
            rows = rows.assign(
                dose=dose, weight=3, ward=np.where(is_east, "east", "west"), smokes=smokes
            )
        rows.to_csv(tmp_path / "data" / f"{site}.csv", index=False)
    files = {"schema": tmp_path / "schema.yaml", "map": tmp_path / "maps"}
    run = elmix.fit(tmp_path / "data", "y", epsilon=8, out=False, device="cpu", **files)
    # torch's exporter would take such weights for zeros when it asks whether there are any.
    run._stored["Bergen"].tensors["common.head"].clamp_(-0.9, 0.9)
    run._stored["Bergen"].tensors["shares"].fill_(1 / 3)
    own.loc[:4, "Dosis"] = 9, -1, 50, np.nan, -3
    own.loc[3:7, "ward"] = "o", "north", "unknown", None, "EAST"
    own.loc[6:9, "smokes"] = "JA", "true", "perhaps", None
    own.loc[8:10, "day"] = pd.to_datetime(["2030-01-01 00:00", "2023-05-05 18:00", None])
    run.export(path := tmp_path / "model.onnx", "Bergen")
    assert [each.name for each in onnx.load(path).graph.input] == ["day", "Dosis", "smokes", "ward"]
    assert_agrees(path, own, run.predict(own, "Bergen"))
    model, weights = run.model("Bergen"), weights_in(path)
    assert model.shares[1:].min() > 0.05  # so the ridge and the trees count
    others = model.common.levels[[0, 2]].flatten().numpy()
    assert not any(value.tobytes() in weights for value in (*others, *others / 2))

    run.export(path)
    assert_agrees(path, rows, run.predict(rows, side={}))


@pytest.mark.parametrize(
    ("folder", "site", "rows"),
    [
        ("format_1/classes", "a/b", "format_1"),
        ("format_5/run", "a", "format_5"),
        ("tabular_1/numbers", "east", "tabular_1"),
    ],
)
def test_the_runs_of_earlier_releases(folder, site, rows, tmp_path):
    run, rows = elmix.load(SAVED / folder), pd.read_csv(SAVED / rows / "rows.csv")
    run.export(tmp_path / "model.onnx", site)
    numbers = rows.replace({"Yes": 1, "No": 0})  # where other sites wrote those
    assert_agrees(tmp_path / "model.onnx", numbers, run.predict(rows, site))


def test_durations_zones_ticked_boxes_and_booleans(tmp_path):
    file, path = SAVED / "rules_4/a.safetensors", tmp_path / "model.onnx"
    said = command("export", file, "--site", "a", "--out", path).out
    assert '"lap" counts in minutes' in said and '"seen" is on the clock of Europe/Berlin' in said
    rows = {"lap": ["18:30", "1:02:00"], "seen": ["2024-07-01T10:00:00Z", "9999-12-31"]}
    rows |= {"smokes": ["True", None], "born": ["1962-03-25", "1999-03-25"]}
    given = pd.DataFrame(rows).assign(lap=[18.5, 62], born=lambda f: pd.to_datetime(f.born))
    given["seen"] = np.array(["2024-07-01T12", "9999-12-31"], "datetime64[s]")
    assert_agrees(path, given, elmix.load(file).predict(rows, "a"))
    assert outputs_of(path, given)[0]["prediction"].dtype == bool


def test_a_time_to_an_event(tmp_path):
    rows, draw = table().drop(columns="seen"), np.random.default_rng(0)
    days = draw.exponential(3000 * np.exp(-rows.pop("y") / 2))
    rows = rows.assign(days=days.clip(max=500), died=days < 500)
    run = elmix.fit(rows, "days", "site", event="died", out=False, measure_alone=False, **SHORT)
    run.export(path := tmp_path / "model.onnx", "Bergen", at=[30, 365.5])
    predicted = run.predict(fresh(), "Bergen", at=[30, 365.5])
    assert 0 < np.isinf(predicted["median"]).mean() < 1
    found = pd.DataFrame(outputs_of(path, fresh())[0])
    pd.testing.assert_frame_equal(
        found, predicted.assign(prediction=predicted.risk), check_like=True, rtol=1e-4
    )


def test_a_sites_rows_name_its_own_hashed_categories_and_no_other_sites(tmp_path):
    rows, path = table().assign(z=lambda f: 1 - f.y), tmp_path / "model.onnx"
    rows.to_csv(tmp_path / "rows.csv", index=False)
    given = "data=table", f"data.path={tmp_path}/rows.csv", "data.site=site", "data.target=[y,z]"
    quick = "model=linear", "rounds=2", "device=cpu", f"run_dir={tmp_path}/run"
    assert command("train", *given, *quick).code == 0
    export = "export", tmp_path / "run", "--out", path
    assert "no site was named" in command(*export).errors[0]
    assert 'in "doctor", this run keeps only a hash' in command(*export, "--site", "Bergen").err
    assert not command(*export, "--site", "Bergen", "--rows", tmp_path / "rows.csv").err
    own = rows[rows.site == "Bergen"]
    assert_agrees(path, own, elmix.load(tmp_path / "run").predict(own))
    (doctor,) = (f for f in elmix.load(tmp_path / "run")._encoder.features if f.name == "doctor")
    hashes = [label[1:] for label in doctor.categories if label.startswith("#")]
    assert len(hashes) == 3
    assert not any(text.encode() in path.read_bytes().lower() for text in ("arnhem", *hashes))


def test_a_column_of_many_long_categories(tmp_path, capfd):
    labels = [f"Größe {n} of a kind whose name goes on and on and on" for n in range(1000)]
    rows = pd.DataFrame({"kind": labels * 3, "y": np.arange(3000) % 1000 / 1000})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    given = "data=table", f"data.path={tmp_path}/rows.csv", "data.target=y", "agents=1"
    quick = "data.categories=[kind]", "model=linear", "rounds=1", "device=cpu"
    assert command("train", *given, *quick, f"run_dir={tmp_path}/run").code == 0
    (run := elmix.load(tmp_path / "run")).export(tmp_path / "model.onnx")
    assert_agrees(tmp_path / "model.onnx", rows[:1000], run.predict(rows[:1000]))
    assert "DFA out of memory" not in capfd.readouterr().err


class Branching(torch.nn.Sequential):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


def test_what_cannot_be_exported_is_refused_and_leaves_no_file(tmp_path, monkeypatch):
    linear, path = SAVED / "encoding_3", tmp_path / "model.onnx"
    (error,) = command("export", SAVED / "format_4/run", "--out", path).errors
    assert "not trained on tables" in error
    (error,) = command("export", linear, "--site", "a", "--out", tmp_path / "rows.csv").errors
    assert "ends in .onnx" in error
    run = elmix.load(linear, model=Branching(torch.nn.Flatten(), torch.nn.Linear(4, 1)))
    with pytest.raises(elmix.InputError, match=r"Python boolean.*neither branch"):
        run.export(path, "a")
    monkeypatch.setattr(Branching, "forward", lambda self, x: x[:, :1] + torch.rand_like(x[:, :1]))
    with pytest.raises(elmix.InputError, match="ONNX Runtime gives another"):
        run.export(path, "a")
    monkeypatch.setattr("elmix.export.onnx_file.find_spec", lambda name: None)
    (error,) = command("export", linear, "--site", "a", "--out", path).errors
    assert "pip install onnx" in error and not list(tmp_path.iterdir())
