"""The held-out rows, and the agents' predictions on them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from elmix.core.serialization import Tree
from elmix.data.federation import HeldoutRows
from elmix.errors import InputError
from elmix.exchange.predictor import Predictor, States
from elmix.mixing.coordinator import join
from elmix.mixing.participant import Participant
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import input_tensors, map_inputs
from elmix.tasks.task import Task


class Validation:
    """Rank 0 runs the published models itself, or else each agent runs its own on sent inputs."""

    def __init__(self, participant: Participant, task: Task, heldout: HeldoutRows | None) -> None:
        """Collective. Only rank 0 has `heldout`."""
        self._group, self._layout = participant.group, participant.layout
        self._exchange, self._predictor = participant.exchange, Predictor(participant.flat)
        self._agents_evaluate = not participant.sends_whole_models
        self.task, self.heldout = task, heldout
        self.adapter: OutputAdapter | None = None

        def check() -> list[None]:
            if heldout is not None:
                rows = heldout.rows
                if not all(values.isfinite().all() for values in (*input_tensors(rows.x), rows.y)):
                    raise InputError("the held-out rows contain NaN or infinite values")
                few = rows.take(torch.arange(min(len(rows), 2)))
                self.adapter = OutputAdapter.of(participant.flat.models[0], few, task)
                self.task = self.adapter.task
            return [None] * self._group.size

        self._group.scatter_from(check)
        # Sent once, and never with their labels. After this, row numbers are enough.
        self._inputs = self._announce(heldout.rows.x if heldout else None)

    def outputs(self, rows: Tensor | None, published: States) -> Tensor | None:
        """Collective: this rank's share of the outputs (k, rows, ...) on rank 0's `rows`."""
        if (rows := self._announce(rows)) is None:
            return None
        inputs = map_inputs(lambda values: values[rows], self._inputs)
        states = None if self._agents_evaluate else published
        return self._predictor.on_same_rows(inputs, states).cpu()

    def read(self, shares: Sequence[Tensor | None]) -> Tensor | None:
        """On rank 0: every rank's share of the outputs, as predictions."""
        outputs = join(shares)
        return self.adapter.predictions(outputs) if self.adapter and outputs is not None else None

    def predictions(self, rows: Tensor | None) -> Tensor | None:
        """Collective. On rank 0, (k, rows, outputs): the present models on the rows named there."""
        share = self.outputs(rows, self._publish())
        return self.read(self._group.gather(share) if self._agents_evaluate else [share])

    def own_predictions(self, rows: Sequence[Tensor]) -> list[Tensor | None]:
        """Collective. On rank 0, each present model on the rows listed there for it."""
        published, outputs = self._publish(), []
        if self._agents_evaluate:
            hosted = map(self._layout.hosted, range(self._group.size))
            rows = self._group.scatter([list(rows[span.start : span.stop]) for span in hosted])
        if self._inputs is not None:
            outputs = [o.cpu() for o in self._predictor.on_own_rows(self._inputs, rows, published)]
        if self._agents_evaluate:
            outputs = [output for part in self._group.gather(outputs) for output in part]
        return [self.read([output]) if len(output) else None for output in outputs]

    def _announce(self, values: Tree) -> Tree:
        return self._group.broadcast(values) if self._agents_evaluate else values

    def _publish(self) -> States:
        return None if self._agents_evaluate else self._exchange.publish()
