"""The settings that cannot go with `data.event`, each with the reason."""

from typing import Any

from elmix.config.components import is_built_in, name_of
from elmix.errors import InputError


def check_survival(config: dict[str, Any]) -> None:
    if name_of(config["data"]) != "table" or not config["data"].get("event"):
        return
    agent = config["agent"]
    by_scores = agent["shared_steps"] and config["privacy"]["principal_sees"] == "scores"
    refused = {
        "privacy.epsilon": (
            config["privacy"]["epsilon"] is not None,
            "the private model has no hazards, and the intervals of time come from exact counts",
        ),
        "a model of your own": (
            not is_built_in(config["model"]),
            "its outputs could not be read as hazards",
        ),
        "agent.loss": (agent["loss"], "only the built-in loss allows for censoring"),
        "agent.metric": (agent["metric"], "only the built-in scores allow for censoring"),
        "principal=heldout, where it sees the models,": (
            name_of(config["principal"]) == "heldout" and not by_scores,
            "it then judges only numbers and classes",
        ),
    }
    for key, (is_set, reason) in refused.items():
        if is_set:
            raise InputError(f"{key} cannot go with data.event, because {reason}: leave it out")
