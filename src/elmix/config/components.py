"""Parts chosen by `_target_`: data sources, models, principals, losses and optimisers."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeAlias

from elmix.config import built_in, principals, tables
from elmix.config.section import Section
from elmix.errors import InputError, did_you_mean

# {"_target_": "package.module.name", option: value, ...}
Spec: TypeAlias = dict[str, Any]

# A built-in part that has options takes them as one checked argument, `options`.
BUILT_IN: dict[str, Mapping[str, tuple[str, type[Section]]]] = {
    "data": {
        **built_in.DATA,
        "table": ("elmix.data.tables.source.table", tables.TableOptions),
    },
    "model": built_in.MODELS,
    "principal": principals.PRINCIPALS,
}
_BY_TARGET = {
    target: (name, options)
    for parts in BUILT_IN.values()
    for name, (target, options) in parts.items()
}


def choose(group: str, name: str, /, **options: Any) -> Spec:
    """The spec of a built-in part, such as `choose("principal", "krum", faulty=1)`."""
    parts = BUILT_IN[group]
    if name not in parts:
        hint = did_you_mean(str(name), parts)
        raise InputError(f'{group}: "{name}" is not one of {", ".join(parts)}{hint}')
    return checked(group, {"_target_": parts[name][0], **options})


def checked(key: str, spec: Spec) -> Spec:
    """The spec with a built-in part's defaults filled in. Imports nothing."""
    target = spec.get("_target_")
    if not isinstance(target, str) or "." not in target:
        raise InputError(f"{key}._target_: give a class or function as module.name, not {target!r}")
    if not is_built_in(spec):
        return dict(spec)
    return {"_target_": target, **options_of(key, spec).model_dump(mode="json")}


def options_of(key: str, spec: Spec) -> Section:
    """Those of a built-in part."""
    return _BY_TARGET[spec["_target_"]][1].parse(_options(spec), key)


def folds_of(model: Spec) -> int:
    """How many folds the model can cross-fit on, or 0."""
    known = built_in.MODELS.get(name_of(model))
    return known[1].folds if known else 0


def is_built_in(spec: Spec) -> bool:
    return spec.get("_target_") in _BY_TARGET


def name_of(spec: Spec) -> str:
    """The short name of a built-in part, or else its target."""
    return _BY_TARGET[spec["_target_"]][0] if is_built_in(spec) else spec["_target_"]


def locate(key: str, spec: Spec) -> Callable[..., Any]:
    try:
        target = resolve_name(spec["_target_"])
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f'{key}._target_: cannot import "{spec["_target_"]}": {error}') from error
    if not callable(target):
        raise InputError(f'{key}._target_: "{spec["_target_"]}" is not a class or function')
    return target


def takes_site(model: Spec) -> bool:
    """Whether a model is built for each site: its target needs a `site` that no option gives."""
    if is_built_in(model) or "site" in model:
        return False
    target = locate("model", model)
    try:
        site = inspect.signature(target).parameters.get("site")
    except ValueError:  # written in C
        return False
    return site is not None and site.default is site.empty


def build(key: str, spec: Spec, /, *args: Any, **offered: Any) -> Any:
    """Call the target with its options, and with those of `offered` that it names."""
    target = locate(key, spec)
    if is_built_in(spec):
        offered["options"] = options_of(key, spec)
        options = {}
    else:
        options = _built_options(key, spec)
    try:
        signature = inspect.signature(target)
    except ValueError:  # written in C
        return target(*args, **options)
    keywords = {name: offered[name] for name in signature.parameters if name in offered} | options
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        raise InputError(f"{key}: cannot call {spec['_target_']}: {error}") from None
    return target(*args, **keywords)


def build_function(key: str, spec: Spec) -> Callable[..., Any]:
    """An instance of the target if it is a class, or else the target with its options bound."""
    target = locate(key, spec)
    if isinstance(target, type):
        return build(key, spec)
    return partial(target, **_built_options(key, spec))


def _options(spec: Spec) -> dict[str, Any]:
    return {name: value for name, value in spec.items() if name not in ("_target_", "_partial_")}


def _built_options(key: str, spec: Spec) -> dict[str, Any]:
    return {name: _nested(f"{key}.{name}", value) for name, value in _options(spec).items()}


def _nested(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_nested(key, item) for item in value]
    if not isinstance(value, Mapping):
        return value
    spec = dict(value)
    if "_target_" not in spec:
        return _built_options(key, spec)
    if spec.get("_partial_"):
        return partial(locate(key, spec), **_built_options(key, spec))
    return build(key, spec)
