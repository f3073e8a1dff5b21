"""From Hydra's overrides and YAML files to a checked `Config`. Nothing here imports torch.

This is the only file that uses Hydra's private names.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import OverrideType
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from elmix.commands.overrides import key_of, readable
from elmix.config.components import BUILT_IN
from elmix.config.presets import GROUPS
from elmix.config.requested import MISSING, Requested
from elmix.config.schema import Config
from elmix.config.upgrade import upgrade
from elmix.errors import InputError, did_you_mean

_PLUGINS = {
    "hydra/sweeper=optuna": "hydra-optuna-sweeper",
    "hydra/launcher=joblib": "hydra-joblib-launcher",
    "hydra/launcher=submitit_local": "hydra-submitit-launcher",
    "hydra/launcher=submitit_slurm": "hydra-submitit-launcher",
}


def compose_config(overrides: list[str], config_dir: str | None = None) -> Config:
    composer = Composer(config_dir)
    return composer.check(composer.compose([readable(override) for override in overrides]))


class Composer(ConfigLoaderImpl):
    """Hydra's loader, less strict about keys: `Config` checks those, with better messages."""

    def __init__(self, config_dir: str | None = None, config_name: str = "config") -> None:
        version.setbase("1.3")
        setup_globals()
        JobRuntime().set("name", "elmix")
        search_path = create_config_search_path("pkg://elmix.configs")
        if config_dir is not None:
            if not Path(config_dir).is_dir():
                raise InputError(f"--config-dir: {config_dir} is not a folder")
            location = f"file://{Path(config_dir).resolve()}"
            search_path.prepend("command-line", location, SearchPathQuery(provider="schema"))
        super().__init__(search_path)
        self.config_name = config_name
        self.check_job: Callable[[DictConfig], None] | None = None  # set by a sweep
        self._resolving: DictConfig | None = None

    def compose(self, overrides: list[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        return self.load_configuration(self.config_name, overrides, mode)

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        checks = (run_mode, from_shell, validate_sweep_overrides)
        with self.explained():
            tree = super().load_configuration(config_name, overrides, *checks)
            # A part given by `_target_` starts empty, not from the options of the one it replaces.
            replaced = [group for group in BUILT_IN if _target_was_replaced(tree, group)]
            if replaced and run_mode == RunMode.RUN:
                kept = [override for override in overrides if key_of(override) not in replaced]
                blank = [f"~{group}" for group in replaced]
                tree = super().load_configuration(config_name, kept + blank, *checks)
        return tree

    def sweep_context(self, tree: DictConfig) -> HydraContext:
        return HydraContext(config_loader=self, callbacks=Callbacks(tree))

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        tree = super().load_sweep_config(master_config, sweep_overrides)
        if self.check_job is not None:
            self.check_job(tree)
        return tree

    def _parse_overrides_and_create_caching_repo(
        self, config_name: str | None, overrides: list[str]
    ) -> Any:
        parsed, repository = super()._parse_overrides_and_create_caching_repo(
            config_name, overrides
        )
        for override in parsed:
            key = override.key_or_group
            if override.is_delete() or override.is_hydra_override():
                continue
            if not repository.group_exists(key) or isinstance(override.value(), dict):
                override.type = OverrideType.FORCE_ADD
            elif key in GROUPS:
                if not override.is_sweep_override() and not isinstance(override.value(), str):
                    raise InputError(f"{key}: choose one of {', '.join(self._options(key))}")
                override.type = OverrideType.CHANGE
        return parsed, repository

    def values(self, tree: DictConfig, keys: Collection[str] | None = None) -> dict[str, Any]:
        """The settings, or those of `keys`, as plain values with interpolations resolved."""
        if tree is not self._resolving:  # for ${hydra:...}; this copies the tree, which is slow
            HydraConfig.instance().set_config(tree)
            OmegaConf.set_readonly(tree.hydra, None)
            self._resolving = tree
        values = {}
        with self.explained():
            for key in map(str, tree):
                if key == "hydra" or (keys is not None and key not in keys):
                    continue
                value = MISSING if OmegaConf.is_missing(tree, key) else tree[key]
                is_tree = OmegaConf.is_config(value)
                values[key] = OmegaConf.to_container(value, resolve=True) if is_tree else value
        return values

    def check(self, tree: DictConfig, saved: dict[str, Any] | None = None) -> Config:
        """With the `saved` settings of a run, only what the user has set now replaces them."""
        values = self.values(tree)
        if "format" in values:  # a run's config.yaml, given with --config-name
            values = upgrade(values, f"{self.config_name}.yaml")
        named = {key_of(override) for override in tree.hydra.overrides.task}
        chosen = {group: tree.hydra.runtime.choices.get(group) for group in BUILT_IN}
        packaged = {
            group: name if name in BUILT_IN[group] else None for group, name in chosen.items()
        }
        return Requested(values, named, packaged).check(saved)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn the errors of Hydra, OmegaConf and YAML into one line."""
        try:
            yield
        except InputError:
            raise
        except MissingConfigException as error:
            raise InputError(self._no_such_file(error)) from None
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
            raise InputError(_one_line(error)) from None

    def _options(self, group: str) -> list[str]:
        return sorted(set(self.get_group_options(group, ObjectType.CONFIG)))

    def _no_such_file(self, error: MissingConfigException) -> str:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        options = self._options(group)
        if plugin := _PLUGINS.get(f"{group}={name}"):
            return f"{group}={name} needs its plugin: pip install {plugin}"
        if not group or not options:
            return f'no config file "{error.missing_cfg_file}": give its folder with --config-dir'
        return f'{group}: "{name}" is not one of {", ".join(options)}{did_you_mean(name, options)}'


def freeze_clock(tree: DictConfig, moment: datetime) -> None:
    """Make `${now:...}` the same on every rank and after every restart."""
    OmegaConf.register_new_resolver("now", moment.strftime, use_cache=True, replace=True)
    OmegaConf.clear_cache(tree)


def _target_was_replaced(tree: DictConfig, group: str) -> bool:
    choice = tree.hydra.runtime.choices.get(group)
    if choice not in BUILT_IN[group] or not OmegaConf.is_dict(tree.get(group)):
        return False
    return tree[group].get("_target_") != BUILT_IN[group][choice][0]


def _one_line(error: BaseException) -> str:
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key}: {str(error).splitlines()[0]}".removeprefix("None: ")
    text = " ".join(str(error).split("\nConfig search path")[0].split())
    if text.startswith("Ambiguous value for argument"):
        override = text.partition("'")[2].partition("' 1.")[0]
        key, _, value = override.partition("=")
        return f"{override} has several values: add -m to sweep, or write a list as {key}=[{value}]"
    if text.startswith("BasicSweeper does not support"):
        return "interval(...) needs a sweeper that samples: add hydra/sweeper=optuna"
    cause = error.__cause__
    return ": ".join(filter(None, [text, _one_line(cause) if cause else ""]))
