"""Short ways to set up and run the real training loop."""

import torch

from elmix.config.components import BUILT_IN, choose
from elmix.config.schema import Config
from elmix.distributed.group import Group
from elmix.training.loop import Training

PRINCIPALS = list(BUILT_IN["principal"])


def make(group=None, **settings):
    """A `Training` on small synthetic sites. Parts may be given by name."""
    settings = {"data": choose("data", "synthetic", rows=60), "rounds": 3, **settings}
    for key in ("data", "model", "principal"):
        if isinstance(settings.get(key), str):
            settings[key] = choose(key, settings[key])
    return Training(Config.parse(settings), group or Group())


def run(training):
    """The records of all remaining rounds."""
    records = []
    while not training.done:
        records.append(training.step())
    return records


def thetas(training):
    """(hosted agents, parameters), without any model that a site falls back on."""
    return torch.stack(
        [
            torch.cat(
                [p.detach().flatten() for name, p in model.named_parameters() if name[:4] != "own."]
            )
            for model in training.models().values()
        ]
    )


def own(name, **options):
    """The spec of a part defined in `support.parts`."""
    return {"_target_": f"support.parts.{name}", **options}
