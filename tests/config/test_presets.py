"""Python values over the packaged files mean what the same overrides mean to Hydra."""

import json

import pytest

from elmix.commands.compose import Composer
from elmix.config.presets import GROUPS, names_in
from elmix.config.requested import Requested

TABLE = {"data": "table", "data.path": "rows.csv", "data.target": ["y"]}
AUTO = TABLE | {"experiment": "auto"}
EVERY_FILE = [{group: name} for group in GROUPS for name in names_in(group) if name != "table"]
CHANGES = [
    AUTO,
    AUTO | {"principal": "krum", "principal.faulty": 1, "model": "mlp", "model.hidden.0": 5},
    AUTO | {"model._target_": "my.Net", "model.depth": 3},
    AUTO | {"model._target_": "elmix.models.mlp"},
    AUTO | {"agent.optimizer._target_": "torch.optim.SGD", "agent.optimizer.momentum": 0.5},
    AUTO | {"agent.scheduler": None, "agent.loss._target_": "my.loss", "seed": 0},
    AUTO | {"~agent.scheduler": None},
]


def by_hydra(settings, saved=None):
    composer = Composer()
    overrides = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
    return composer.check(composer.compose(overrides), saved)


@pytest.mark.parametrize("settings", EVERY_FILE + CHANGES, ids=str)
def test_a_new_run(settings):
    assert Requested.over_presets(settings).check() == by_hydra(settings)


@pytest.mark.parametrize("settings", CHANGES, ids=str)
def test_a_resumed_run(settings):
    saved = by_hydra(AUTO | {"seed": 4, "data.site": "s", "model.width": 8}).model_dump(mode="json")
    resumed = Requested.over_presets(settings).check(saved)
    assert resumed == by_hydra(settings, saved)
    assert (resumed.data["site"], resumed.seed) == ("s", settings.get("seed", 4))
