import re
import tomllib
from pathlib import Path

import pytest
import yaml

from elmix import InputError
from elmix.commands.compose import compose_config
from elmix.config.components import BUILT_IN
from elmix.config.schema import Config

ROOT = Path(__file__).parents[2]
PARTS = [(group, name) for group, parts in BUILT_IN.items() for name in parts]


def keys(values, prefix=""):
    for key, value in values.items():
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def test_the_yaml_defaults_are_the_typed_defaults():
    assert compose_config([]) == Config.parse({})
    listed = yaml.safe_load((ROOT / "configs/config.yaml").read_text())
    typed = Config().model_dump(exclude=set(BUILT_IN))
    assert set(keys(typed)) <= set(keys(listed))


@pytest.mark.parametrize(("group", "name"), PARTS)
def test_each_part_lists_its_typed_defaults(group, name):
    target, options = BUILT_IN[group][name]
    defaults = {
        key: "???" if field.is_required() else field.get_default(call_default_factory=True)
        for key, field in options.model_fields.items()
    }
    listed = yaml.safe_load((ROOT / "configs" / group / f"{name}.yaml").read_text())
    assert listed == {"_target_": target, **defaults}


def test_nan_updates_can_be_asked_for_on_the_command_line():
    assert compose_config(["corrupt.sites=[1]", "corrupt.updates=nan"]).corrupt.updates == "nan"


def test_the_manual_names_every_key():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    wanted = [*keys(Config().model_dump(exclude=set(BUILT_IN)))]
    wanted += [f"{g}.{key}" for g, name in PARTS for key in BUILT_IN[g][name][1].model_fields]
    named = set(re.findall(r"`([\w.]+)[`=]", manual))  # whole keys: `key` or `key=value`
    assert [key for key in wanted if key not in named] == []


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT / "src") for path in ROOT.glob("src/elmix/**/*.py")}
    assert set(listed) == {".".join(folder.parts) for folder in folders} | {"elmix.configs"}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"agent": {"lrr": 1}}, 'agent.lrr: no such key; did you mean "lr"?'),
        ({"agent": {"lr": -1}}, "agent.lr: should be greater than 0 (got -1)"),
        ({"agent": {"lr": float("inf")}}, "agent.lr: should be a finite number (got inf)"),
        ({"rounds": True}, "rounds: should be a number (got True)"),
        ({"kernel": {"bandwidth": "wide"}}, "or should be 'auto' (got 'wide')"),
        ({"model": {"_target_": "elmix.models.mlp", "hidden": [0]}}, "model.hidden: should be"),
        ({"agent": {"loss": {"beta": 1}}}, "agent.loss._target_: give a class or function"),
        ({"corrupt": {"labels": True}}, "set both corrupt.sites"),
    ],
)
def test_a_bad_value_is_named_in_one_line(values, message):
    with pytest.raises(InputError) as caught:
        Config.parse(values)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)
