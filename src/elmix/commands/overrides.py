"""Hydra's `key=value` grammar, for values that people type and values that we print."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from elmix.errors import InputError

_PLAIN = re.compile(r"[A-Za-z_/.][A-Za-z0-9_/.-]*")


def literal(key: str, text: str) -> str:
    """The override that sets `key` to exactly this text."""
    if (
        _PLAIN.fullmatch(text)
        and OverridesParser.create().parse_override(f"k={text}").value() == text
    ):
        return f"{key}={text}"
    return f"{key}={_quoted(without_interpolation(text))}"


def without_interpolation(text: str) -> str:
    return re.sub(r"(\\*)\$\{", lambda found: f"{found[1] * 2}\\${{", text)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def value_of(override: str) -> str | float:
    """A number, text without its quotes, or anything else as it was typed."""
    value = OverridesParser.create().parse_override(override).value()
    is_plain = isinstance(value, str | int | float) and not isinstance(value, bool)
    return value if is_plain else override.partition("=")[2]  # type: ignore[return-value]


def is_swept(override: str) -> bool:
    return OverridesParser.create().parse_override(override).is_sweep_override()


def last_of_swept_keys(overrides: list[str]) -> list[str]:
    """Where a key is both set and swept, as after a script's own settings, the last one holds."""
    swept = {key_of(override) for override in overrides if is_swept(override)}
    last = {key_of(override): position for position, override in enumerate(overrides)}
    return [
        override
        for position, override in enumerate(overrides)
        if key_of(override) not in swept or position == last[key_of(override)]
    ]


def readable(override: str) -> str:
    """The override, with quotes added where Hydra would refuse a name such as `subject#`."""
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        raise InputError(f'"{override}" is not a setting: write it as key=value')
    if _parses(override):
        return override
    if _parses(f"{key}=0") and not value.startswith(("'", '"', "{")):
        is_list = value.startswith("[") and value.endswith("]")
        items = (value[1:-1] if is_list else value).split(",")
        joined = ",".join(i if _parses(f"k=[{i}]") else _quoted(i.strip()) for i in items)
        repaired = f"{key}=[{joined}]" if is_list else f"{key}={joined}"
        if is_list == value.startswith("[") and _parses(repaired):
            return repaired
    raise InputError(
        f"cannot read the setting {override}: close its brackets and quotes, or pass the value"
        f" as text, as in \"{key}='text'\""
    )


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.double).with_quotes()
