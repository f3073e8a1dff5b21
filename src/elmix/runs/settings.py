"""Which settings decide a run's result, and so must agree between ranks and on resuming."""

import json

from elmix.config.components import is_built_in
from elmix.config.schema import Config
from elmix.config.section import flatten

_OF_ONE_MACHINE = (
    *("run_dir", "resume", "device", "timeout", "launch"),
    *("privacy.budget", "privacy.ledger"),
)
# `exchange` and `agent.vectorize` move the result by rounding only, as the number of ranks does.
_FREE_ON_RESUME = (
    *("rounds", "log", "checkpoint", "exchange", "agent.vectorize", "min_sites"),
    "leave_site_out",
)
_LOCATIONS = (
    *("data.path", "data.side", "data.heldout", "data.test", "init_from"),
    *("data.schema", "data.map"),
)


def shared_settings(config: Config) -> dict[str, str]:
    """What all ranks must have in common, by key. Each may keep its data where it likes."""
    flat = flatten(config.model_dump(mode="json"))
    locations = list(_LOCATIONS)
    if not is_built_in(config.data):
        # Any text given to a user's own source may be a path.
        texts = [key for key, value in flat.items() if isinstance(value, str)]
        paths = [key for key in texts if key.startswith("data.") and key != "data._target_"]
        locations = [*paths, "init_from"]
    shown = {key: json.dumps(value, ensure_ascii=False) for key, value in flat.items()}
    return _without(shown, (*_OF_ONE_MACHINE, *locations))


def lasting_settings(config: Config) -> dict[str, str]:
    """What a resumed run must keep. Its data is compared by content instead of by location."""
    return _without(shared_settings(config), _FREE_ON_RESUME)


def differences(first: dict[str, str], second: dict[str, str]) -> list[tuple[str, str, str]]:
    """(key, first value, second value). Where a part was swapped, its options are not listed."""
    keys = [key for key in first | second if first.get(key) != second.get(key)]
    swapped = tuple(key.removesuffix("_target_") for key in keys if key.endswith("._target_"))
    return [
        (key, first.get(key, "unset"), second.get(key, "unset"))
        for key in keys
        if key.endswith("._target_") or not f"{key}.".startswith(swapped)
    ]


def _without(flat: dict[str, str], keys: tuple[str, ...]) -> dict[str, str]:
    sections = tuple(f"{key}." for key in keys)
    return {key: value for key, value in flat.items() if not f"{key}.".startswith(sections)}
