"""Savings for processes that run hundreds of short commands. None changes what a command does."""

import gc
import pickle
from copy import copy

from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra.core.object_type import ObjectType

# Sources with their providers. A plugin's configs are left out, since their classes may not pickle.
_PACKAGED = {
    ("pkg://hydra.conf", "hydra"),
    ("pkg://elmix.configs", "main"),
    ("structured://", "hydra"),
}
_load = ConfigRepository.load_config
_merge = ConfigLoaderImpl._compose_config_from_defaults_list
_list_choices = defaults_list._create_interpolation_map
_kept = {}  # pickles, which are the quickest way to a fresh copy of a config


def install():
    gc.set_threshold(50_000)
    ConfigRepository.load_config = _load_packaged_files_once
    ConfigLoaderImpl._compose_config_from_defaults_list = _merge_packaged_files_once
    defaults_list._create_interpolation_map = _list_choices_if_needed
    # A copy's list of sources may be replaced, but neither it nor a source is ever changed.
    ConfigRepository.__deepcopy__ = lambda repository, memo: copy(repository)


def _is_packaged(loaded):
    return loaded is not None and (loaded.path, loaded.provider) in _PACKAGED


def _load_packaged_files_once(repository, config_path):
    source = repository._find_object_source(config_path, ObjectType.CONFIG)
    if (key := (source and source.full_path(), config_path)) in _kept:
        return pickle.loads(_kept[key])
    if _is_packaged(loaded := _load(repository, config_path)):
        _kept[key] = pickle.dumps(loaded)
    return loaded


def _merge_packaged_files_once(loader, defaults, repo):
    if not all(_is_packaged(repo.load_config(each.config_path)) for each in defaults):
        return _merge(loader, defaults, repo)
    key = tuple((each.config_path, each.package, each.primary) for each in defaults)
    if key not in _kept:
        _kept[key] = pickle.dumps(_merge(loader, defaults, repo))
    return pickle.loads(_kept[key])


def _list_choices_if_needed(overrides, defaults, self_added):
    is_needed = any(each.is_interpolation() for each in defaults)
    return _list_choices(overrides, defaults, self_added) if is_needed else None
