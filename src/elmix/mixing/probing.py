"""Getting the agents' predictions on held-out rows to the principal."""

from collections.abc import Sequence

import torch
from torch import Tensor

from elmix.data.rows import Inputs, map_inputs
from elmix.exchange.flat import FlatModels
from elmix.exchange.group import Group, Layout
from elmix.inference import predict, predict_stacked

# vmap pays off for several models, and only while each is small.
STACK_FROM_AGENTS = 3
STACK_UP_TO_SIZE = 200_000


class Prober:
    """Rank 0 runs the published models itself, or else each agent runs its own on sent inputs."""

    def __init__(
        self,
        flat: FlatModels,
        group: Group,
        layout: Layout,
        inputs: Inputs | None,
        agents_evaluate: bool,
    ) -> None:
        self._flat = flat
        self._group = group
        self._layout = layout
        self._agents_evaluate = agents_evaluate
        # Sent once, and never with their labels. After this, row numbers are enough.
        self._inputs = group.broadcast(inputs) if agents_evaluate else inputs
        self._stack = flat.size <= STACK_UP_TO_SIZE

    def announce(self, rows: Tensor | None) -> Tensor | None:
        """Collective: pass rank 0's choice of rows to the ranks that will evaluate."""
        return self._group.broadcast(rows) if self._agents_evaluate else rows

    def share(self, rows: Tensor | None, published: dict[str, Tensor] | None) -> Tensor | None:
        """This rank's share of the outputs (k, rows, ...), to be joined on rank 0."""
        if rows is None or not (self._agents_evaluate or self._group.is_principal):
            return None
        inputs = self._take(rows)
        states = self._flat.views() if self._agents_evaluate else published
        assert states is not None
        count = len(next(iter(states.values())))
        own_state = self._agents_evaluate and next(self._flat.models[0].buffers(), None) is not None
        if self._stack and count >= STACK_FROM_AGENTS and not own_state:
            try:
                return predict_stacked(self._flat.models[0], inputs, states).cpu()
            except Exception:  # a fault of the model's own is raised again by the plain loop
                self._stack = False
        return torch.stack([self._predict(i, inputs, states) for i in range(count)]).cpu()

    def own(self, rows: Sequence[Tensor], published: dict[str, Tensor] | None) -> list[Tensor]:
        """Collective: on rank 0, each agent's outputs on the rows listed there for that agent."""
        if self._agents_evaluate:
            hosted = map(self._layout.hosted, range(self._group.size))
            rows = self._group.scatter([list(rows[span.start : span.stop]) for span in hosted])
        outputs = [
            self._predict(agent, self._take(chosen), published).cpu() if len(chosen) else chosen
            for agent, chosen in enumerate(rows)
        ]
        if not self._agents_evaluate:
            return outputs
        return [output for part in self._group.gather(outputs) for output in part]

    def _take(self, rows: Tensor) -> Inputs:
        assert self._inputs is not None
        return map_inputs(lambda values: values[rows], self._inputs)

    def _predict(self, agent: int, inputs: Inputs, states: dict[str, Tensor] | None) -> Tensor:
        if self._agents_evaluate:
            return predict(self._flat.models[agent], inputs)
        assert states is not None
        state = {name: values[agent] for name, values in states.items()}
        return predict(self._flat.models[0], inputs, state)


def join(shares: Sequence[Tensor | None]) -> Tensor | None:
    given = [share for share in shares if share is not None]
    return torch.cat(given) if given else None
