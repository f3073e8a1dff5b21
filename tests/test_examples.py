"""Each example is run by the commands in its docstring. test_mixer.py runs own_loop.py on ranks."""

import json
import runpy
import shlex
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from support.commands import train

import elmix

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs an example's commands in an empty folder, and returns the summary of its run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(name):
        shutil.copy(EXAMPLES / name, tmp_path)
        commands = (EXAMPLES / name).read_text().split("\n\n")[1]
        for program, *arguments in map(shlex.split, commands.splitlines()):
            if program == "python":
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(arguments[0], run_name="__main__")
            else:
                assert [program, arguments[0]] == ["elmix", "train"]
                train(*arguments[1:])
        (summary,) = tmp_path.rglob("summary.json")
        return json.loads(summary.read_text())

    return run


def test_an_own_model_learns_own_data(follow):
    summary = follow("own_model.py")
    assert set(summary["sites"]) == {"north", "centre", "south"}
    assert summary["test"] < 0.1  # the target's variance is about 0.5


def test_an_own_principal_decides_the_mix(follow):
    np.testing.assert_allclose(follow("own_principal.py")["mixing"], 0.7 * np.eye(6) + 0.3 / 6)


def test_a_loaded_run_predicts_for_its_sites_and_for_one_between_them(follow, capsys):
    summary = follow("load_and_predict.py")
    printed = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    new = float(printed.pop("a new site"))
    assert list(printed) == [f"site {name}" for name in summary["sites"]]
    assert min(map(float, printed.values())) < new < max(map(float, printed.values()))


@pytest.fixture
def offline(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")


def test_a_hugging_face_classifier_learns_with_lora(follow, offline):
    summary = follow("lora_classifier.py")
    assert summary["metric"] == "error_rate"
    assert summary["test"] < 0.15  # guessing gives 0.5

    tokenizer = import_module("lora_classifier").tokenizer
    rows = tokenizer(["a film is good", "this film seems awful"], padding=True)
    (folder,) = Path().rglob("models")
    predicted = elmix.load(folder, trust=True).predict(dict(rows), "films")
    assert predicted["prediction"].tolist() == [1, 0]


def test_a_language_model_learns_the_next_token(follow, offline):
    summary = follow("language_model.py")
    assert summary["metric"] == "error_rate"
    # Some letters cannot be foreseen, so no error at all would mean that the model saw them.
    assert 0.03 < summary["test"] < 0.2


def test_sites_with_different_heads_learn_their_own_scales(follow):
    sites = follow("different_heads.py")["sites"].values()
    assert all(site["test"] < site["naive"] / 2 for site in sites)
