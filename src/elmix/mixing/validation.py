"""The held-out rows that rank 0 holds, and the agents' predictions on them."""

import logging
from collections.abc import Iterator, Sequence
from math import nan
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from elmix.core.serialization import Tree
from elmix.data.federation import HeldoutRows
from elmix.exchange.predictor import Predictor, States
from elmix.mixing.coordinator import by_agent
from elmix.mixing.messages import Predictions, SiteScores
from elmix.mixing.participant import Participant
from elmix.tasks.inference import first_parameter, main_output, outputs_by_batch
from elmix.tasks.loss import Objective
from elmix.tasks.outputs import OutputAdapter, model_inputs
from elmix.tasks.reduction import Reduction, reduced_adapter
from elmix.tasks.rows import Inputs, TensorRows, map_inputs
from elmix.tasks.task import Score, Task

log = logging.getLogger(__name__)


class Validation:
    """Rank 0 runs the published models itself, or else each agent runs its own on sent inputs."""

    def __init__(self, participant: Participant, task: Task, heldout: HeldoutRows | None) -> None:
        """Collective. Only rank 0 has `heldout`."""
        self._group, self._layout = participant.group, participant.layout
        self._exchange, self._predictor = (
            participant.exchange,
            Predictor(participant.flat, task.reading),
        )
        self._template, self._reading = participant.flat.template, task.reading
        # These three are as the principal sees them, which for large outputs is reduced.
        self.task, self.heldout = task, heldout
        self.adapter: OutputAdapter | None = None
        self._rows = heldout.rows if heldout else None
        self._whole: OutputAdapter | None = None
        self._gather, positions = participant.sites.gather, None

        def check() -> list[bool]:
            nonlocal positions
            if heldout is not None:
                heldout.rows.require_finite("the held-out rows")
                self.adapter = self._whole = OutputAdapter.of(self._template, heldout.rows, task)
                if task.reading.reduced:
                    reduction = Reduction.of(task, heldout.rows.y, seed=0)
                    positions, y = reduction.positions, reduction.targets(heldout.rows.y)
                    self.heldout = HeldoutRows(TensorRows(heldout.rows.x, y), heldout.sites)
                    self.adapter = reduced_adapter(self._whole, y)
                self.task = self.adapter.task
            return [heldout is not None] * self._group.size

        self.has_rows: bool = self._group.scatter_from(check)
        self.agents_evaluate = self.has_rows and not participant.sends_whole_models
        if heldout and self.agents_evaluate and self._group.size > 1:
            log.info(
                "The inputs of %s held-out rows will be sent to every rank, because rank 0 does not"
                " receive whole models; with heldout_at=sites, no site's rows are.",
                f"{len(heldout.rows):,}",
            )
            if self._sends_labels:
                log.warning(
                    "Held-out labels will be sent too, because the model takes them or its outputs"
                    " are too large to send back; with heldout_at=sites, no site's are."
                )
        # Sent once. After this, row numbers are enough.
        self._inputs = self._announce(model_inputs(heldout.rows, task) if heldout else None)
        self._reduction = None
        if self.has_rows and task.reading.reduced:
            self._reduction = Reduction(task, self._announce(positions))

    def outputs(self, rows: Tensor | None, published: States) -> Tensor | None:
        """Collective: this rank's share of the outputs (k, rows, ...) on rank 0's `rows`."""
        rows, states = self._announce(rows), None if self.agents_evaluate else published
        if rows is None or not (states or self._layout.counts[self._group.rank]):
            return None
        reduction = self._reduction and self._reduction.take(rows)
        return self._predictor.on_same_rows(self._take(rows), states, reduction=reduction).cpu()

    def own_outputs(self, rows: Sequence[Tensor], states: States) -> list[Tensor]:
        """Not collective: each model's outputs on the rows listed for it. None are the hosted."""
        found = self._predictor.on_own_rows(self._inputs, rows, states, self._reduction)
        return [outputs.cpu() for outputs in found]

    def read(self, shares: Sequence[Tensor | None]) -> Tensor | None:
        """On rank 0: every rank's share of the outputs, as predictions."""
        outputs = by_agent(shares, self._layout) if self.agents_evaluate else shares[0]
        return self.adapter.predictions(outputs) if self.adapter and outputs is not None else None

    def predictions(self, rows: Tensor | None) -> Tensor | None:
        """Collective. On rank 0, (k, rows, outputs): the present models on the rows named there."""
        share = self.outputs(rows, self._publish())
        if not self.agents_evaluate:
            return self.read([share])
        parts = self._group.gather(Predictions([] if share is None else [share]))
        return self.read([part.outputs[0] if part and part.outputs else None for part in parts])

    def losses(
        self, rows: Sequence[Tensor], loss: Score | None, hosted: Sequence[Objective]
    ) -> list[float]:
        """Collective. On rank 0, each present model's mean loss on the rows listed there for it.

        `hosted` are the objectives of this rank's agents.
        """
        objective = Objective(self._whole, loss) if self._whole else None
        by_batch = objective is not None and objective.by_batch
        if not self.agents_evaluate:
            published = self._publish()
            if objective is None:
                return []
            if not by_batch:
                outputs = self._predictor.on_own_rows(self._inputs, rows, published)
                return self._from_predictions(objective, rows, outputs)
            return self._score([objective] * len(rows), rows, self._labels(rows), published)
        labels = self._labels(rows) if objective and self._sends_labels else [None] * len(rows)
        spans = map(self._layout.hosted, range(self._group.size))
        own, y, by_batch = self._group.scatter(
            [(list(rows[s.start : s.stop]), labels[s.start : s.stop], by_batch) for s in spans]
        )
        if self._sends_labels:
            scores = [SiteScores(nan, nan, mean) for mean in self._score(hosted, own, y, None)]
            return [one.heldout_loss for one in self._gather(scores, SiteScores(nan, nan, nan))]
        if by_batch:
            sent = [Predictions(self._tensors(*each)) for each in enumerate(own)]
        else:
            sent = [
                Predictions([o.cpu()]) for o in self._predictor.on_own_rows(self._inputs, own, None)
            ]
        parts = self._gather(sent, Predictions([] if by_batch else [torch.empty(0)]))
        if objective is None:
            return []
        if by_batch:
            return self._from_tensors(objective, rows, parts)
        return self._from_predictions(objective, rows, [part.outputs[0] for part in parts])

    @property
    def _sends_labels(self) -> bool:
        return self._reading.large or self._reading.labels is not None

    def _labels(self, rows: Sequence[Tensor]) -> list[Any]:
        """Each part's targets and weights."""
        assert self._rows is not None
        y, weight = self._rows.y, self._rows.weight
        return [(y[own], None if weight is None else weight[own]) for own in rows]

    def _score(
        self,
        objectives: Sequence[Objective],
        rows: Sequence[Tensor],
        labels: Sequence[tuple[Tensor, Tensor | None]],
        states: States,
    ) -> list[float]:
        losses = [nan] * len(rows)
        for agent, (objective, own, (y, w)) in enumerate(
            zip(objectives, rows, labels, strict=True)
        ):
            if len(own):
                model, state = self._predictor.model_of(agent, states)
                sums = objective.sums_of(model, TensorRows(self._take(own), y, weight=w), state)
                losses[agent] = (sums[0] / sums[2]).item()
        return losses

    def _from_predictions(
        self, objective: Objective, rows: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> list[float]:
        device, counts = first_parameter(self._template).device, [len(o) for o in outputs]
        if not any(counts):
            return [nan] * len(rows)
        given = torch.cat([output.to(device) for output in outputs if len(output)])
        answered = torch.cat([own[:count] for own, count in zip(rows, counts, strict=True)])
        y, weight = self._labels([answered])[0]
        sums = objective.sums(given, y, weight, counts)
        return (sums[:, 0] / sums[:, 2]).tolist()

    def _tensors(self, agent: int, rows: Tensor) -> list[Tensor]:
        """Every tensor in a hosted model's output, batch after batch."""

        def keep(output: Any, _: slice) -> list[Tensor]:
            return [leaf.cpu() for leaf in tree_leaves(output) if isinstance(leaf, Tensor)]

        if not len(rows):
            return []
        model, _ = self._predictor.model_of(agent, None)
        batches = outputs_by_batch(model, self._take(rows), None, self._reading.batch_rows, keep)
        return [tensor for batch in batches for tensor in batch]

    def _from_tensors(
        self, objective: Objective, rows: Sequence[Tensor], parts: Sequence[Predictions]
    ) -> list[float]:
        """The user's loss gets the agents' tensors, in a dict or tuple such as the model makes."""
        one = self._take(torch.zeros(1, dtype=torch.int64))
        (form,) = outputs_by_batch(self._template, one, None, 1, lambda output, _: output)

        def mean(own: Tensor, tensors: Iterator[Tensor]) -> float:
            sums = torch.zeros(3, dtype=torch.float64)
            for labels in self._labels(own.split(self._reading.batch_rows)):
                output = tree_map_only(Tensor, lambda like: next(tensors).to(like.device), form)
                predictions = main_output(output, self._reading.item)
                sums += objective.sums_from(output, predictions, *labels).cpu()
            return (sums[0] / sums[2]).item()

        pairs = zip(rows, (part.outputs for part in parts), strict=True)
        return [mean(own, iter(sent)) if len(own) and sent else nan for own, sent in pairs]

    def _take(self, rows: Tensor) -> Inputs:
        return map_inputs(lambda values: values[rows], self._inputs)

    def _announce(self, values: Tree) -> Tree:
        return self._group.broadcast(values) if self.agents_evaluate else values

    def _publish(self) -> States:
        return None if self.agents_evaluate else self._exchange.publish()
