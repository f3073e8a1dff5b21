"""Saved settings of an earlier format, brought up to date so that the run goes on as it began."""

from typing import Any

from elmix.errors import require_format

FORMAT = 7  # a file that states none is format 1

# For each format, the keys that it added, with the values under which older runs behave as they
# did. Today's defaults must never stand in for these. A built-in part's keys go by its `_target_`.
ADDED: dict[int, dict[str, Any]] = {
    2: {
        "heldout_at": "principal",
        "dedicated_principal": False,
        "participation": 1.0,
        "min_sites": None,
        "init_from": None,
        "measure_alone": False,
        "data_rules": "basic",
        "agent": {
            "shared_steps": 0,
            "local": [],
            "scheduler": None,
            "accumulate": 1,
            "precision": "float32",
            "metric": None,
            "metric_direction": "auto",
        },
        "outputs": {"class_axis": "auto", "next_token": "auto", "ignore_index": None},
        "stop": {"keep_best": False, "no_gain": None},
    },
    3: {},
    4: {},
    5: {"privacy": {"sums": "plain", "principal_sees": "models", "strict": True}},
    6: {
        "leave_site_out": False,
        "init_weight": 0.0,
        "agent": {"catch_up": False},
        "privacy": {"epsilon": None, "delta": 1e-5, "budget": None, "ledger": None},
    },
    7: {"overlap": False},
}
ADDED_TO_PARTS: dict[int, dict[str, dict[str, Any]]] = {
    2: {},
    3: {"elmix.data.tables.source.table": {"rules_version": 1}},
    4: {"elmix.models.tabular.Tabular": {"version": 1}},
    5: {},
    6: {
        "elmix.data.tables.source.table": {
            "refit": False,
            "group": None,
            "time": None,
            "weight": None,
            "schema": None,
            "map": None,
        }
    },
    7: {"elmix.data.tables.source.table": {"event": None}},
}


def upgrade(saved: dict[str, Any], source: object) -> dict[str, Any]:
    """The settings that were read from `source`, with every key of today and no "format"."""
    settings = dict(saved)
    version = settings.pop("format", 1)
    require_format(version, FORMAT, source)
    for later in range(version + 1, FORMAT + 1):
        settings = _filled(settings, ADDED[later])
        for key, part in settings.items():
            if isinstance(part, dict):
                settings[key] = _filled(
                    part, ADDED_TO_PARTS[later].get(part.get("_target_", ""), {})
                )
    return settings


def _filled(values: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    filled = values | {key: value for key, value in added.items() if key not in values}
    for key, value in added.items():
        if isinstance(value, dict) and isinstance(filled[key], dict):
            filled[key] = _filled(filled[key], value)
    return filled
