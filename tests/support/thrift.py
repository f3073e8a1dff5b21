"""Savings for processes that run hundreds of short commands. None changes what a command does."""

import gc
from copy import deepcopy
from pathlib import Path

import hydra
import yaml

import elmix

_PACKAGES = tuple(str(Path(package.__file__).parent) for package in (hydra, elmix))
_load, _parsed = yaml.load, {}


def install():
    gc.set_threshold(50_000)
    yaml.load = _load_packaged_files_once


def _load_packaged_files_once(stream, Loader):
    if not str(getattr(stream, "name", "")).startswith(_PACKAGES):
        return _load(stream, Loader)
    if stream.name not in _parsed:
        _parsed[stream.name] = _load(stream, Loader)
    return deepcopy(_parsed[stream.name])
