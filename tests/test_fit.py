import json
import logging
import pickle
import random
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from support.commands import TORCHRUN, free_port, result_of, run
from support.commands import elmix as command

import elmix
from elmix.commands.compose import compose_config
from elmix.commands.fit import overrides
from elmix.report.recorder import Recorder
from elmix.runs.folder import read_settings
from elmix.runs.model_files import find_models

QUICK = {"rounds": 2, "device": "cpu", "agent": {"shared_steps": 3}}
AWKWARD = [
    "a,b",
    "two words",
    "$HOME ${seed}",
    "n#",
    'it\'s "so"',
    "007",
    "1e3",
    "null",
    "[x]",
    "a\\",
    "k=v",
]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(count=180):
    draw = np.random.default_rng(0)
    x = draw.normal(size=count)
    return pd.DataFrame(
        {
            "clinic": np.resize(["007", "north", "a/b"], count),
            "x": x,
            "y": 2 * x + draw.normal(0, 0.1, count),
        }
    )


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_names_and_paths_pass_as_text():
    for name in AWKWARD:
        settings = overrides(f"{name}.csv", [name, "y"], f"{name}!", f"{name}/s", name)
        config = compose_config(settings)
        given = [config.data[key] for key in ("path", "target", "site", "side")]
        assert given == [f"{name}.csv", [name, "y"], f"{name}!", f"{name}/s"]
        assert config.run_dir == name


def test_the_command_answers_whether_joining_paid_alike_under_torchrun(tmp_path):
    rows().rename(columns={"y": "cost, $"}).to_csv("my rows.csv", index=False)
    line = [
        "fit",
        "my rows.csv",
        "--target",
        "cost, $",
        "--site",
        "clinic",
        "rounds=2",
        "agent.shared_steps=3",
        "device=cpu",
    ]
    here = command(*line, "--out", "2024")
    assert here.code == 0, here.err
    summary = summary_of(tmp_path / "2024")
    sentence = summary["verdict"]["sentence"]
    assert sentence.startswith(("Joining", "The models are no better than guessing"))
    assert sentence in here.out
    assert sentence in (tmp_path / "2024" / "report.html").read_text("utf-8").partition("<h2>")[0]
    better = min(summary["alone"], summary["naive"])
    assert summary["verdict"]["gain"] == pytest.approx(1 - summary["test"] / better)
    assert "elmix fit" not in here.out

    ranks = run(
        [
            *TORCHRUN,
            f"--master-port={free_port()}",
            "--nproc-per-node=2",
            "-m",
            "elmix",
            *line,
            "--out",
            "ranks",
        ],
        tmp_path,
    )
    assert ranks.code == 0, ranks.err
    assert summary_of(tmp_path / "ranks")["test"] == pytest.approx(summary["test"], rel=1e-3)


def test_a_glob_that_the_shell_expanded_is_explained(tmp_path):
    (tmp_path / "b.csv").touch()
    assert "a glob in quotes" in command("fit", "a.csv", "b.csv", "--target", "y").errors[0]


def global_state():
    logger = logging.getLogger("elmix")
    return (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)],
        (logger.level, list(logger.handlers), list(logging.root.handlers)),
        (threading.excepthook, set(threading.enumerate())),
    )


def test_a_frame_keeps_its_types_and_leaves_no_trace(tmp_path):
    table = rows().assign(
        ward=np.resize(["007", "012", "300", "41"], 180),
        grade=pd.Categorical(np.resize([1, 2, 3, 4, 5], 180)),
        day=pd.Timestamp("2020-01-02") + pd.to_timedelta(np.arange(180) // 3, "D"),
    )
    table.loc[5, "x"] = 0.123456789
    copy, before = table.copy(), global_state()
    with torch.no_grad():
        fitted = elmix.fit(table, target="y", site="clinic", out="run", **QUICK)
    assert global_state() == before
    assert table.equals(copy)
    assert sorted(fitted.sites) == ["007", "a/b", "north"]
    assert fitted.predict(table).equals(elmix.load("run").predict(table))
    features = {
        each["name"]: each for each in find_models(tmp_path / "run")[2].encoding["features"]
    }
    kinds = {name: feature["kind"] for name, feature in features.items()}
    assert kinds == {"x": "number", "ward": "category", "grade": "category", "day": "date"}
    assert "007" in features["ward"]["categories"]
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.relative_to(tmp_path).parts[0] for path in files} == {"run"}
    assert not any(b"0.123456789" in path.read_bytes() for path in files)


def test_a_dict_of_frames_and_paths_trains_in_a_thread_and_resumes(tmp_path):
    parts = {name: part.drop(columns="clinic") for name, part in rows().groupby("clinic")}
    parts["north"].to_csv("anything.csv", index=False)
    parts["north"] = tmp_path / "anything.csv"
    side = pd.DataFrame({"site": list(parts), "height": [1.0, 2.0, 4.0]})
    settings = {"side": side, "out": tmp_path / "run", "data": {"test_share": 0.25}, **QUICK}
    with ThreadPoolExecutor(1) as pool:
        fitted = pool.submit(elmix.fit, parts, "y", **settings).result()
    site = summary_of(tmp_path / "run")["sites"]["a/b"]
    assert (site["side"], site["test_rows"]) == ({"height": 2.0}, 15)
    with pytest.raises(elmix.InputError, match="already holds a run"):
        elmix.fit(parts, "y", **settings)
    again = elmix.fit(parts, "y", resume=True, **settings)
    assert again.predict(parts["007"], "007").equals(fitted.predict(parts["007"], "007"))


def test_out_false_writes_and_prints_nothing_and_gives_the_same_models(tmp_path, capfd, caplog):
    caplog.set_level(logging.WARNING, "elmix")  # a command in this process has lowered it
    table = rows().assign(y=lambda table: np.where(table.y > 0, "high", "low"))
    side = pd.DataFrame({"clinic": ["007", "north", "a/b"], "height": [1.0, 2.0, 4.0]})
    before = global_state()
    fitted = elmix.fit(table, "y", "clinic", side, out=False, **QUICK)
    assert global_state() == before
    predicted = fitted.predict(table)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())

    elmix.fit(table, "y", "clinic", side, out="run", **QUICK)
    assert fitted.summary.verdict.sentence in capfd.readouterr().out
    for other in (elmix.load("run"), pickle.loads(pickle.dumps(fitted))):
        assert (other.sites, other.summary) == (fitted.sites, fitted.summary)
        assert other.predict(table).equals(predicted)
        for new in ({}, {"height": 3.0}):
            assert other.predict(table, side=new).equals(fitted.predict(table, side=new))


def test_python_values_give_the_run_that_the_command_gives(tmp_path):
    rows().rename(columns={"x": "${x}"}).assign(z=range(180)).to_csv("rows.csv", index=False)
    line = "principal=fedavg agent.lr=0.03 seed=2 rounds=2 agent.shared_steps=3 data.drop=[z]"
    outcome = command("fit", "rows.csv", "--target", "y", "--site", "clinic", *line.split(),
        r"data.numbers=['\${x}']", "--out", "typed")  # fmt: skip
    assert outcome.code == 0, outcome.err
    dotted = {"agent.lr": np.float32(0.03), "+data.numbers": ("${x}",), "hydra.run.dir": "python"}
    nested = {"agent": {"shared_steps": 3}, "data": {"drop": ["z"]}, "stop": {}}
    table, seed = tmp_path.joinpath("rows.csv").relative_to(tmp_path), np.int64(2)
    elmix.fit(table, "y", "clinic", principal="fedavg", seed=seed, rounds=2, **nested, **dotted)
    typed, python = tmp_path / "typed", tmp_path / "python"
    assert read_settings(python) == read_settings(typed) | {"run_dir": "python"}
    assert result_of(python) == result_of(typed)


def test_test_rows_may_be_a_frame_and_the_folder_is_new_by_default(tmp_path):
    fitted = elmix.fit(rows(), "y", "clinic", data={"test": rows(33)}, **QUICK)
    assert {site.test_rows for site in fitted.summary.sites.values()} == {11}
    (folder,) = tmp_path.glob("outputs/*/*")
    assert read_settings(folder)["data"]["test"] == "<data.test>"


def test_fitting_in_python_needs_no_hydra(tmp_path):
    program = "import sys, elmix.api; sys.exit('hydra' in sys.modules)"
    assert run([sys.executable, "-c", program], tmp_path).code == 0


def test_ctrl_c_saves_and_then_interrupts_the_caller(tmp_path, monkeypatch):
    def add(recorder, record):
        if record.round == 1:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Recorder, "add", add)
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt, match="out='run' and resume=True"):
        elmix.fit(rows(), "y", "clinic", out="run", **QUICK | {"rounds": 9})
    assert signal.getsignal(signal.SIGINT) is before
    assert any((tmp_path / "run" / "checkpoints").iterdir())


def test_ctrl_c_after_the_last_round_interrupts_the_caller_too(tmp_path, monkeypatch):
    monkeypatch.setattr(Recorder, "finish", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt, match="had finished"):
        elmix.fit(rows(), "y", "clinic", out="run", **QUICK)
    assert any((tmp_path / "run" / "models").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"table": np.zeros((9, 2))},
            "table: give a DataFrame, an Arrow table or a path, not ndarray",
        ),
        ({"table": {}}, "a name of its own"),
        ({"target": "yy"}, 'no column "yy"'),
        ({"rouds": 3}, 'did you mean "rounds"'),
        ({"model": torch.nn.Linear}, "model: give text"),
        ({"launch": {"nproc": 2}}, "the command `elmix fit` starts ranks"),
        ({"resume": True}, "out: give"),
        ({"resume": True, "out": "nowhere"}, "nowhere holds no run"),
        ({"resume": True, "out": False}, "out=False keeps no run folder"),
        ({"principal": "fedag"}, 'did you mean "fedavg"'),
        ({"~agent.rate": None}, "no such key to delete"),
        ({"principal": None}, "principal: choose one of"),
        ({"hydra.job.chdir": True}, "works in the folder it was started in"),
    ],
)
def test_mistakes_raise_and_leave_no_folder(tmp_path, arguments, message):
    with pytest.raises(elmix.InputError, match=message):
        elmix.fit(**{"table": rows(), "target": "y", "site": "clinic"} | arguments)
    assert not list(tmp_path.iterdir())
