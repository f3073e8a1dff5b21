"""Settings as a user asked for them, on the command line or in Python, and their check."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import reduce
from operator import getitem
from typing import Any, Self

from elmix.config.components import BUILT_IN
from elmix.config.presets import GROUPS, Choices, complete, preset
from elmix.config.schema import Config
from elmix.config.section import flatten
from elmix.errors import InputError

MISSING = "???"


@dataclass(frozen=True)
class Requested:
    values: dict[str, Any]  # by section, with every default filled in
    named: set[str]  # the groups and dotted keys that the user set
    choices: Choices  # of the packaged files that `values` began from

    @classmethod
    def over_presets(cls, settings: Mapping[str, Any]) -> Self:
        """From plain values by dotted key.

        As with Hydra, a group such as `principal` takes a file's name, and "~key" deletes a key.
        """
        choices = complete({group: settings[group] for group in GROUPS if group in settings})
        named = set(settings)
        for group, parts in BUILT_IN.items():
            usual = parts[choices[group] or ""][0]
            # A part given by `_target_` starts empty, not from the options of the one it replaces.
            if settings.get(f"{group}._target_", usual) != usual:
                choices[group] = None
                named.add(group)
        values = preset(choices)
        for key, value in settings.items():
            if key.startswith("~"):
                _delete(values, key[1:])
            elif key not in GROUPS:
                _assign(values, key.split("."), value)
        return cls(values, named, choices)

    def check(self, saved: dict[str, Any] | None = None) -> Config:
        """With the `saved` settings of a run, only what the user has set now replaces them."""
        values = self.values if saved is None else self._on_top_of(saved)
        _refuse_unknown_keys(values)
        missing = [key for key, value in flatten(values).items() if value == MISSING]
        if missing:
            example = " ".join(f"{key}=..." for key in missing)
            raise InputError(f"{' and '.join(missing)} must be set: add {example}")
        return Config.parse(values)

    def _on_top_of(self, saved: dict[str, Any]) -> dict[str, Any]:
        defaults = preset({group: self.choices[group] for group in BUILT_IN})
        merged = _merge(saved, self.values, defaults, self.named)
        for group in BUILT_IN:
            target = flatten(self.values).get(f"{group}._target_")
            was_chosen = group in self.named or target != getattr(Config(), group)["_target_"]
            if was_chosen and target and target != flatten(saved).get(f"{group}._target_"):
                merged[group] = self.values[group]
        return merged


def _assign(within: Any, path: list[str], value: Any) -> Any:
    """`within`, with `value` at the end of `path`. A number in the path picks from a list."""
    if not path:
        return value
    name, *rest = path
    if isinstance(within, list) and name.isdecimal() and int(name) < len(within):
        within[int(name)] = _assign(within[int(name)], rest, value)
        return within
    within = within if isinstance(within, dict) else {}
    within[name] = _assign(within.get(name), rest, value)
    return within


def _delete(values: dict[str, Any], key: str) -> None:
    *sections, name = key.split(".")
    try:
        del reduce(getitem, sections, values)[name]
    except (KeyError, TypeError):
        raise InputError(f"~{key}: there is no such key to delete") from None


def _merge(saved: Any, values: Any, defaults: Any, named: set[str], key: str = "") -> Any:
    if not (isinstance(values, dict) and isinstance(saved, dict)):
        # A preset's privacy may be newer than the run, which goes on as it began.
        by_preset = values != defaults and not key.startswith("privacy.")
        is_set = values != MISSING and (key in named or by_preset)
        return values if is_set else saved
    merged = dict(saved)
    for name, value in values.items():
        default = defaults.get(name, MISSING) if isinstance(defaults, dict) else MISSING
        inner = f"{key}.{name}" if key else name
        if name in saved:
            merged[name] = _merge(saved[name], value, default, named, inner)
        elif inner in named or value != default:
            merged[name] = value
    return merged


def _refuse_unknown_keys(values: dict[str, Any]) -> None:
    """The mistakes that span sections: a key without its section, or under the wrong choice."""
    for key in values.keys() - Config.model_fields.keys():
        known = [*Config.model_fields, *GROUPS, *flatten(Config().model_dump())]
        by_last_name = {name.rpartition(".")[2]: name for name in reversed(known)}
        close = get_close_matches(key.lower(), by_last_name, n=1)
        hint = f'did you mean "{by_last_name[close[0]]}"?' if close else "--help lists them"
        raise InputError(f"{key}: no such key; {hint}")
    for group, parts in BUILT_IN.items():
        spec = values.get(group)
        if not isinstance(spec, dict):
            continue
        fields = {name: options.model_fields for name, (_, options) in parts.items()}
        for name in (name for name, (target, _) in parts.items() if target == spec.get("_target_")):
            for key in (key for key in spec if key not in fields[name]):
                if owners := [f"{group}={other}" for other in parts if key in fields[other]]:
                    raise InputError(
                        f"{group}.{key}: no such key in {group}={name}; it belongs to"
                        f" {' and '.join(owners)}"
                    )
