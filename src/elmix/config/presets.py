"""The YAML files in `elmix.configs` as plain values. Reading them needs no Hydra."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from elmix.config.components import BUILT_IN
from elmix.errors import InputError, did_you_mean

GROUPS = (*BUILT_IN, "experiment")

# The name of each group's file. None leaves the group out.
Choices = Mapping[str, str | None]


def names_in(group: str) -> list[str]:
    entries = (files("elmix.configs") / group).iterdir()
    return sorted(entry.name.removesuffix(".yaml") for entry in entries)


def complete(wishes: Mapping[str, Any]) -> dict[str, str | None]:
    """A choice for every group: the one in `wishes`, else the experiment's, else the default."""
    for group, name in wishes.items():
        names = names_in(group)
        if not isinstance(name, str):
            raise InputError(f"{group}: choose one of {', '.join(names)}")
        if name not in names:
            hint = did_you_mean(name, names)
            raise InputError(f'{group}: "{name}" is not one of {", ".join(names)}{hint}')
    choices = _read("config")[0]
    if "experiment" in wishes:
        choices |= _read(f"experiment/{wishes['experiment']}")[0]
    return choices | dict(wishes)


def preset(choices: Choices) -> dict[str, Any]:
    """config.yaml with the chosen parts, and the experiment's values over them."""
    values = _read("config")[1]
    values |= {group: _read(f"{group}/{choices[group]}")[1] for group in BUILT_IN if choices[group]}
    if experiment := choices.get("experiment"):
        _update(values, _read(f"experiment/{experiment}")[1])
    return values


def _read(name: str) -> tuple[dict[str, str | None], dict[str, Any]]:
    """What a file chooses in its list of `defaults`, and its values."""
    values = deepcopy(_parsed(name))
    entries = [entry for entry in values.pop("defaults", []) if entry != "_self_"]
    choices = {key.removeprefix("override /"): entry[key] for entry in entries for key in entry}
    return choices, values


@cache  # parsing would be a third of each small fit in a search
def _parsed(name: str) -> dict[str, Any]:
    return yaml.safe_load((files("elmix.configs") / f"{name}.yaml").read_bytes())


def _update(values: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(values.get(key), dict):
            _update(values[key], value)
        else:
            values[key] = value
