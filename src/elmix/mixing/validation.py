"""The held-out rows that rank 0 holds, and the agents' predictions on them."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from elmix.core.serialization import Tree
from elmix.data.federation import HeldoutRows
from elmix.exchange.predictor import Predictor, States
from elmix.mixing.coordinator import by_agent
from elmix.mixing.messages import Predictions
from elmix.mixing.participant import Participant
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import map_inputs
from elmix.tasks.task import Task

log = logging.getLogger(__name__)


class Validation:
    """Rank 0 runs the published models itself, or else each agent runs its own on sent inputs."""

    def __init__(self, participant: Participant, task: Task, heldout: HeldoutRows | None) -> None:
        """Collective. Only rank 0 has `heldout`."""
        self._group, self._layout = participant.group, participant.layout
        self._exchange, self._predictor = participant.exchange, Predictor(participant.flat)
        self.task, self.heldout = task, heldout
        self.adapter: OutputAdapter | None = None

        def check() -> list[bool]:
            if heldout is not None:
                heldout.rows.require_finite("the held-out rows")
                self.adapter = OutputAdapter.of(participant.flat.template, heldout.rows, task)
                self.task = self.adapter.task
            return [heldout is not None] * self._group.size

        self.has_rows: bool = self._group.scatter_from(check)
        self._agents_evaluate = self.has_rows and not participant.sends_whole_models
        if heldout and self._agents_evaluate and self._group.size > 1:
            log.info(
                "The inputs of %s held-out rows will be sent to every rank, because rank 0 does not"
                " receive whole models; with heldout_at=sites, no site's rows are.",
                f"{len(heldout.rows):,}",
            )
        # Sent once, and never with their labels. After this, row numbers are enough.
        self._inputs = self._announce(heldout.rows.x if heldout else None)

    def outputs(self, rows: Tensor | None, published: States) -> Tensor | None:
        """Collective: this rank's share of the outputs (k, rows, ...) on rank 0's `rows`."""
        rows, states = self._announce(rows), None if self._agents_evaluate else published
        if rows is None or not (states or self._layout.counts[self._group.rank]):
            return None
        inputs = map_inputs(lambda values: values[rows], self._inputs)
        return self._predictor.on_same_rows(inputs, states).cpu()

    def read(self, shares: Sequence[Tensor | None]) -> Tensor | None:
        """On rank 0: every rank's share of the outputs, as predictions."""
        outputs = by_agent(shares, self._layout) if self._agents_evaluate else shares[0]
        return self.adapter.predictions(outputs) if self.adapter and outputs is not None else None

    def predictions(self, rows: Tensor | None) -> Tensor | None:
        """Collective. On rank 0, (k, rows, outputs): the present models on the rows named there."""
        share = self.outputs(rows, self._publish())
        if not self._agents_evaluate:
            return self.read([share])
        parts = self._group.gather(Predictions([] if share is None else [share]))
        return self.read([part.outputs[0] if part and part.outputs else None for part in parts])

    def own_predictions(self, rows: Sequence[Tensor]) -> list[Tensor | None]:
        """Collective. On rank 0, each present model on the rows listed there for it."""
        published, outputs = self._publish(), []
        if self._agents_evaluate:
            hosted = map(self._layout.hosted, range(self._group.size))
            rows = self._group.scatter([list(rows[span.start : span.stop]) for span in hosted])
        if self._inputs is not None:
            outputs = [o.cpu() for o in self._predictor.on_own_rows(self._inputs, rows, published)]
        if self._agents_evaluate:
            parts = zip(self._group.gather(Predictions(outputs)), self._layout.counts, strict=False)
            outputs = [
                o for part, n in parts for o in (part.outputs if part else [torch.empty(0)] * n)
            ]
        adapter = self.adapter
        return [
            adapter.predictions(output) if adapter and len(output) else None for output in outputs
        ]

    def _announce(self, values: Tree) -> Tree:
        return self._group.broadcast(values) if self._agents_evaluate else values

    def _publish(self) -> States:
        return None if self._agents_evaluate else self._exchange.publish()
