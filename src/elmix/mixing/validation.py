"""Getting the agents' predictions on held-out rows to the principal."""

from collections.abc import Sequence

import torch
from torch import Tensor

from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.exchange.flat import FlatModels
from elmix.exchange.predictor import Predictor
from elmix.tasks.rows import Inputs, map_inputs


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
        self._predictor = Predictor(flat)
        self._group = group
        self._layout = layout
        self._agents_evaluate = agents_evaluate
        # Sent once, and never with their labels. After this, row numbers are enough.
        self._inputs = group.broadcast(inputs) if agents_evaluate else inputs

    def announce(self, rows: Tensor | None) -> Tensor | None:
        """Collective: pass rank 0's choice of rows to the ranks that will evaluate."""
        return self._group.broadcast(rows) if self._agents_evaluate else rows

    def share(self, rows: Tensor | None, published: dict[str, Tensor] | None) -> Tensor | None:
        """This rank's share of the outputs (k, rows, ...), to be joined on rank 0."""
        if rows is None or not (self._agents_evaluate or self._group.is_principal):
            return None
        assert self._inputs is not None
        inputs = map_inputs(lambda values: values[rows], self._inputs)
        states = None if self._agents_evaluate else published
        return self._predictor.on_same_rows(inputs, states).cpu()

    def own(self, rows: Sequence[Tensor], published: dict[str, Tensor] | None) -> list[Tensor]:
        """Collective: on rank 0, each agent's outputs on the rows listed there for that agent."""
        if self._agents_evaluate:
            hosted = map(self._layout.hosted, range(self._group.size))
            rows = self._group.scatter([list(rows[span.start : span.stop]) for span in hosted])
        outputs = []
        if self._inputs is not None:
            outputs = [
                out.cpu() for out in self._predictor.on_own_rows(self._inputs, rows, published)
            ]
        if not self._agents_evaluate:
            return outputs
        return [output for part in self._group.gather(outputs) for output in part]


def join(shares: Sequence[Tensor | None]) -> Tensor | None:
    given = [share for share in shares if share is not None]
    return torch.cat(given) if given else None
