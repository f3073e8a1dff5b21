"""Whether the model that a run folder names can be built without trusting the folder's author.

A `_target_` is a call with arguments, both chosen by whoever wrote the file.
"""

import re
import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from os.path import lexists
from pathlib import Path
from typing import Any

from torch import nn

from elmix.config.components import BUILT_IN, Spec
from elmix.core.text import printable
from elmix.errors import InputError

_DOTTED_NAME = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)+")
_WORD = re.compile(r"[\w-]*")


def require_safe(spec: Spec, run_dir: Path) -> None:
    """Accept a built-in model, or an installed `nn.Module` class that is given plain options."""
    if any(spec.get("_target_") == target for target, _ in BUILT_IN["model"].values()):
        return
    if objection := _object_to_call(spec, run_dir.resolve()):
        raise InputError(
            f"{run_dir} names a model that could run any code: {printable(objection)}. If you trust"
            " whoever made the run, add --trust (in Python, trust=True); or build the model"
            " yourself and call elmix.load(run_dir, model=...)"
        )


def _object_to_call(spec: Mapping[str, Any], run_dir: Path) -> str | None:
    target = spec.get("_target_")
    if not isinstance(target, str) or not _DOTTED_NAME.fullmatch(target):
        return f"{target!r} is not written as module.Class"
    if objection := _object_to_options(spec, run_dir) or _object_to_import(target, run_dir):
        return objection
    module, _, name = target.rpartition(".")
    try:
        # Not `locate`, which would also try to import the last name as a module.
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"cannot import the run's model {target}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        return f"{target} is not an nn.Module class"
    # The rest of torch has modules that compile text or reach other processes.
    if found.__module__.startswith("torch.") and not found.__module__.startswith("torch.nn."):
        return f"{target} is not a layer of torch.nn"
    return None


def _object_to_options(options: Mapping[str, Any], run_dir: Path) -> str | None:
    for name, value in options.items():
        if "trust" in name.lower():  # such as trust_remote_code
            return f"it sets the option {name}"
        if name != "_target_" and (objection := _object_to_value(value, run_dir)):
            return objection
    return None


def _object_to_value(value: Any, run_dir: Path) -> str | None:
    if isinstance(value, Mapping):
        check = _object_to_call if "_target_" in value else _object_to_options
        return check(value, run_dir)
    if isinstance(value, list):
        return next(filter(None, (_object_to_value(item, run_dir) for item in value)), None)
    if isinstance(value, str) and value and (not _WORD.fullmatch(value) or lexists(value)):
        return f"the option {value!r} could name a file, an address or code"
    return None


def _object_to_import(target: str, run_dir: Path) -> str | None:
    """Importing runs a module, so look at where it is and what it defines first."""
    module, _, name = target.rpartition(".")
    parts = module.split(".")
    if module in sys.modules:
        return None
    if parts[0] in sys.stdlib_module_names or "__main__" in parts:
        return f"{target} is not an nn.Module class"
    found: ModuleSpec | None = find_spec(parts[0])
    if found is None:
        raise InputError(
            f'the run\'s model is {target}, but "{parts[0]}" cannot be imported here: install it or'
            " add its folder to PYTHONPATH"
        )
    places = _places(found)
    for part in parts[1:]:
        # Asked for by its last name alone, a submodule is found with no parent imported.
        found = PathFinder.find_spec(part, list(found.submodule_search_locations or []))
        if found is None:
            return f"no source file was found for the module {module}"
        places += _places(found)
    if any(place.is_relative_to(run_dir) for place in places):
        return f"the module {module} lies inside the run folder"
    if found.submodule_search_locations is not None:  # a package may take the class from elsewhere
        return None
    source = Path(found.origin).read_bytes() if found.has_location and found.origin else b""
    if not re.search(rb"\bclass\s+%s\s*[(\[]" % re.escape(name.encode()), source):
        return f"{target} is not an nn.Module class defined in {found.origin}"
    return None


def _places(module: ModuleSpec) -> list[Path]:
    files = [module.origin] if module.has_location and module.origin else []
    return [Path(place).resolve() for place in (*files, *(module.submodule_search_locations or []))]
