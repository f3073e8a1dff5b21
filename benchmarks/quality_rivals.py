"""FedRep and Ditto, built from the loop's own agents.

Each takes twice the steps of the other methods in a round, because it has two things to train.
"""

from collections.abc import Callable
from typing import Any

from elmix.training.loop import Training

# From the settings that differ from the benchmark's, to a run.
Start = Callable[[dict[str, Any]], Training]


class FedRep:
    """Collins et al. (2021): a site fits its own head, and then the body, which is averaged."""

    def __init__(self, start: Start, head: str) -> None:
        self.training = start({"local": [head]})
        flat = self.training.agents.flat
        (self._body,), (self._head,) = flat.blocks, flat.local_blocks

    def round(self, number: int) -> None:
        self.go_on()
        self._train_all_but(self._head)
        self.training.mixing.mix(number)

    def go_on(self) -> None:
        self._train_all_but(self._body)

    def _train_all_but(self, block: Any) -> None:
        frozen = block.values.clone()
        for _ in range(self.training.config.agent.local_steps):
            self.training.agents.train(1)
            block.values.copy_(frozen)


class Ditto:
    """Li et al. (2021): beside FedAvg, a site trains its own model, pulled to the average."""

    def __init__(self, start: Start, pull: float) -> None:
        self._shared, self.training, self._pull = start({}), start({}), pull

    def round(self, number: int) -> None:
        self.go_on()
        self._shared.step()

    def go_on(self) -> None:
        (own,), (average,) = self.training.agents.flat.blocks, self._shared.agents.flat.blocks
        agent = self.training.config.agent
        for _ in range(agent.local_steps):
            away = own.values - average.values
            self.training.agents.train(1)
            own.values.sub_(away, alpha=agent.lr * self._pull)
