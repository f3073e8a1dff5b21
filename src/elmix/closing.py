"""Local steps after the last mix."""

from typing import Protocol

from elmix.agents.hosted import Agents
from elmix.config.schema import Config
from elmix.data.federation import Federation
from elmix.mixing.round import Mixing


class Finished(Protocol):
    """A `Training` whose rounds are over."""

    config: Config
    federation: Federation
    agents: Agents
    mixing: Mixing


def close(training: Finished) -> list[int]:
    """Collective. Returns how many steps each hosted agent kept."""
    steps = training.config.agent.finetune_steps
    if steps:
        training.agents.train(steps)
    return [steps] * len(training.agents)
