"""The settings that cannot go with `privacy.epsilon`, each with the reason."""

from typing import Any

from elmix.config.components import name_of
from elmix.errors import InputError

_UNUSED = "the private sums have no use for it"


def check_private(config: dict[str, Any]) -> None:
    privacy, data = config["privacy"], config["data"]
    if privacy["epsilon"] is None:
        for key in ("budget", "ledger"):
            if privacy[key] is not None:
                raise InputError(
                    f"privacy.{key} counts the epsilon of private runs, and this run has none: add"
                    " --epsilon"
                )
        return
    if (name_of(data), name_of(config["model"]), config["data_rules"]) != (
        "table",
        "tabular",
        "auto",
    ):
        raise InputError("privacy.epsilon: only `elmix fit`, with its own model, can train with it")
    if not data.get("schema"):
        raise InputError(
            "privacy.epsilon needs a schema, because ranges and categories that are read from the"
            " rows would reveal them. Draft one with `elmix schema`, review it, and give it as"
            " --schema FILE"
        )
    refused = {
        "privacy.sums=plain": (
            privacy["sums"] == "plain",
            "each site adds only a part of the noise, which is too little without masks",
        ),
        "min_sites": (config["min_sites"], "a lost site would take its part of the noise with it"),
        "participation": (config["participation"] < 1, "every sum needs every site's noise"),
        "init_from": (config["init_from"], "what the earlier models reveal would not be counted"),
        "leave_site_out": (
            config["leave_site_out"],
            "each further model would spend epsilon again, and its scores would leave the sites",
        ),
        "corrupt": (config["corrupt"]["sites"], "no principal judges the sites"),
        "agent.loss": (config["agent"]["loss"], _UNUSED),
        **{
            f"data.{key}": (data.get(key), _UNUSED)
            for key in ("side", "side_columns", "heldout", "rows_per_agent", "replacement")
        },
        "data.weight": (data.get("weight"), "the noise is sized for rows that count alike"),
        "data.test": (data.get("test"), "`elmix evaluate` scores such rows at home"),
        "data.split": (
            data.get("split_by") or data.get("split") in ("groups", "time"),
            "the split follows only --group and --time",
        ),
    }
    for key, (is_set, reason) in refused.items():
        if is_set:
            raise InputError(
                f"{key} cannot go with privacy.epsilon, because {reason}: leave it out"
            )
