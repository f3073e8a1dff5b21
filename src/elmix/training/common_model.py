"""The model for a site that never trained, where the sites learn one model together."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.training.earlier_rows import EarlierRows


class CommonModel:
    """The shared tensors of the chosen round, with all others as the model was built.

    It is the same on every rank, and holds nothing of any one site. Only runs in which a site
    sends nothing but totals have one. Others make a new site's model from the sites' own.
    """

    def __init__(self, agents: Agents, earlier: EarlierRows | None) -> None:
        self._agents, self._earlier = agents, earlier
        self._keys = list(agents.flat.template.state_dict())  # before a site adds its own model
        self.values: list[Tensor] | None = None  # of each mixed block; None if the sites differ
        self.refitted: list[Tensor] | None = None

    def keep(self, values: Sequence[Tensor] | None) -> None:
        if values is not None and self._agents.as_built is not None:
            self.values = [each.to("cpu", copy=True) for each in values]

    def keep_refitted(self, values: Sequence[Tensor] | None) -> None:
        """Beside `values`, from which the run ends again if it loses a site."""
        if values is not None and self.values is not None:
            self.refitted = [each.to("cpu", copy=True) for each in values]

    def state(self) -> dict[str, Any] | None:
        """Its `state_dict`."""
        flat, built = self._agents.flat, self._agents.as_built
        if self.values is None or built is None:
            return None
        values = flat.views(self.refitted or self.values)
        values = self._earlier.common_drawn_back(values) if self._earlier else values
        own = flat.template.state_dict(keep_vars=True)
        # By identity, because a tied tensor has several keys.
        shared = {id(own[name]): value for name, value in values.items()}
        return {
            key: built[key] if key in built else shared.get(id(own[key]), own[key]).detach()
            for key in self._keys
        }
