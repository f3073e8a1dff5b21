"""A run folder from a stranger must not run the stranger's code."""

import json
import sys

import pytest
import safetensors.torch
import torch
from torch import nn

import elmix
from elmix.errors import InputError

PLANTED = """
import pathlib, torch
pathlib.Path({mark!r}).touch()
class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 1)
"""


def craft(run_dir, spec):
    """A run with one site, "a", whose model gives x₁ + 2 x₂."""
    task = {"kind": "regression", "input_shape": [2], "outputs": 1}
    header = {
        "format": 1,
        "site": "a",
        "position": 0,
        "task": task,
        "model": spec,
        "encoding": None,
    }
    weights = {"weight": torch.tensor([[1.0, 2.0]]), "bias": torch.zeros(1)}
    (run_dir / "models").mkdir(parents=True)
    path = run_dir / "models" / "a.safetensors"
    safetensors.torch.save_file(weights, path, {"elmix": json.dumps(header)})
    return run_dir


def works(trained):
    return trained.predict([[1.0, 1.0]]).prediction.item() == 3


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """Puts an importable module in a folder. Returns the file that importing it would make."""

    def plant(folder, path="planted.py"):
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(PLANTED.format(mark=str(tmp_path / "imported")))
        monkeypatch.syspath_prepend(folder)
        return tmp_path / "imported"

    yield plant
    for name in [name for name in sys.modules if name.partition(".")[0] == "planted"]:
        del sys.modules[name]


@pytest.mark.parametrize("nested", [False, True])
def test_a_function_is_never_called(tmp_path, nested):
    spec = {"_target_": "os.mkdir", "path": "made"}
    if nested:
        spec = {"_target_": "torch.nn.Identity", "anything": [{"deeper": spec}]}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError, match="--trust"):
        patch.chdir(tmp_path)
        elmix.load(craft(tmp_path / "run", spec)).model()
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("spec", "objection"),
    [
        ({"_target_": "torch.nn.Identity", "source": "hub/model"}, "could name a file"),
        ({"_target_": "torch.nn.Identity", "trust_remote_code": True}, "trust_remote_code"),
        ({"_target_": "torch.fx.GraphModule"}, "not a layer of torch.nn"),
        ({"_target_": "this.Net"}, "not an nn.Module"),
        ({"_target_": "torch:nn.Linear"}, "not written as module.Class"),
        ({}, "not written as module.Class"),
        ({"_target_": "no_such_package.Net"}, "add its folder to PYTHONPATH"),
    ],
)
def test_suspect_models_are_refused(tmp_path, spec, objection):
    with pytest.raises(InputError, match=objection):
        elmix.load(craft(tmp_path, spec))
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("folder", "path", "target"),
    [
        ("run", "planted.py", "planted.Net"),
        ("code", "planted.py", "planted.pathlib"),
        ("code", "planted/__main__.py", "planted.__main__.Net"),
    ],
)
def test_a_module_in_the_run_or_a_script_is_not_even_imported(
    tmp_path, plant, folder, path, target
):
    mark = plant(tmp_path / folder, path)
    with pytest.raises(InputError, match="could run any code"):
        elmix.load(craft(tmp_path / "run", {"_target_": target}))
    assert not mark.exists()


def test_the_last_name_is_never_imported_as_a_module(tmp_path, plant):
    mark = plant(tmp_path / "code", "planted/script.py")
    with pytest.raises(InputError, match="cannot import"):
        elmix.load(craft(tmp_path / "run", {"_target_": "planted.script"}))
    assert not mark.exists()


@pytest.mark.parametrize("path", ["planted.py", "planted/__init__.py", "planted/deep/nets.py"])
def test_an_installed_module_class_just_loads(tmp_path, plant, path):
    plant(tmp_path / "code", path)
    module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    assert works(elmix.load(craft(tmp_path / "run", {"_target_": f"{module}.Net"})))


def test_the_caller_may_trust_the_run_or_bring_the_model(tmp_path, plant):
    mark = plant(tmp_path / "run")
    run_dir = craft(tmp_path / "run", {"_target_": "planted.Net"})
    template = nn.Linear(2, 1)
    before = template.weight.clone()
    assert works(elmix.load(run_dir, model=template))
    assert torch.equal(template.weight, before)
    assert not mark.exists()
    with pytest.raises(InputError, match=r"do not fit the model.*size mismatch"):
        elmix.load(run_dir, model=nn.Linear(3, 1)).model()
    assert works(elmix.load(run_dir, trust=True))
