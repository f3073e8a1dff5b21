"""YAML or JSON from a partner, as lists, dicts and text. Nothing in it is run or interpolated."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from elmix.core.text import printable, quoted
from elmix.errors import InputError, did_you_mean

_MOST_BYTES = 4 * 2**20
_MOST_ITEMS = 1_000_000  # once aliases are written out
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}


class _TextLoader(yaml.BaseLoader):
    """It knows no tags and no types, so a category such as no or 01 stays as it was written."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[str, Any]:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        _once_each((key, None) for key in keys)
        own = super().construct_mapping(node, deep)
        merged = own.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise ValueError("<< should be followed by a mapping")
            own = other | own
        return own


def _once_each(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {quoted(key)} is there twice")
        found[key] = value
    return found


def read_document(path: str | Path, setting: str) -> "Entries":
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            data = stream.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        hint = did_you_mean(file.name, [entry.name for entry in file.parent.glob("*")])
        raise InputError(f"{setting}: no such file: {file}{hint}") from None
    except OSError as error:
        raise InputError(f"{setting}: cannot read {file}: {error.strerror}") from None
    try:
        if len(data) > _MOST_BYTES:
            raise ValueError(f"it has over {_MOST_BYTES:,} bytes")
        try:
            tree = json.loads(data, parse_int=str, parse_float=str, object_pairs_hook=_once_each)
        except json.JSONDecodeError:
            tree = yaml.load(data, _TextLoader)
        _refuse_bloat(tree)
    except UnicodeDecodeError:
        raise InputError(f"{setting}: {file} is not Unicode text; save it as UTF-8") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        problem = printable(" ".join(str(error).replace('in "<byte string>",', "at").split()))
        raise InputError(f"{setting}: {file} is no usable YAML or JSON: {problem}") from None
    return Entries(tree, f"{setting}: {file}")


def _refuse_bloat(tree: Any) -> None:
    left, pending = _MOST_ITEMS, [tree]
    while pending:
        if isinstance(item := pending.pop(), dict | list):
            if (left := left - len(item)) < 0:
                raise ValueError(f"it holds over {_MOST_ITEMS:,} values")
            pending += item.values() if isinstance(item, dict) else item


class Entries:
    """A mapping of a document, whose errors say where it is."""

    def __init__(self, values: Any, place: str) -> None:
        self.place = place
        if not isinstance(values, dict):
            raise self.error("should hold keys and values, as in `name: value`")
        self.values = {key: value for key, value in values.items() if value is not None}

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def inner(self, key: str) -> "Entries":
        return Entries(self.values.get(key) or {}, f"{self.place}, {printable(key)}")

    def text(self, key: str) -> str | None:
        return self._text(self.values[key], key) if key in self.values else None

    def texts(self, key: str) -> tuple[str, ...] | None:
        """An item may also be an object with a `value` and a `label`."""
        if key not in self.values:
            return None
        if not isinstance(items := self.values[key], list):
            raise self.error(f"{key} should be a list, such as [a, b]")
        values = (item.get("value") if isinstance(item, dict) else item for item in items)
        return tuple(self._text(value, f"each of {key}") for value in values)

    def flag(self, key: str) -> bool | None:
        if (text := self.text(key)) is None:
            return None
        if text.lower() not in _TRUTH:
            raise self.error(f"{key} should be true or false, not {quoted(text)}")
        return _TRUTH[text.lower()]

    def refuse_others(self, known: Iterable[str], only_slips: bool = False) -> None:
        """A schema may have properties of its own, but a misspelt one must not pass for that."""
        known = list(known)
        for key in self.values:
            hint = did_you_mean(key, known, cutoff=0.85 if only_slips else 0.6)
            if key not in known and (hint or not only_slips):
                raise self.error(f"no key {quoted(key)}{hint or '; use ' + ', '.join(known)}")

    def _text(self, value: Any, what: str) -> str:
        if value is None or isinstance(value, dict | list):
            raise self.error(f"{printable(what)} should be one value; put such text in quotes")
        return str(value).lower() if isinstance(value, bool) else str(value)
