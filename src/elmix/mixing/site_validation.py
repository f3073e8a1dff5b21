"""`heldout_at=sites`: the models go to the rows, and only the principal's summaries come back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter

import torch
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.errors import InputError
from elmix.exchange.predictor import Predictor, States
from elmix.mixing.messages import HeldoutOutline
from elmix.mixing.participant import Participant
from elmix.principals.base import Holder, Principal
from elmix.tasks.outputs import OutputAdapter, model_inputs
from elmix.tasks.reduction import GROUPS, Reduction, reduced_adapter
from elmix.tasks.rows import TensorRows, concatenate
from elmix.tasks.task import Score, Task

Batches = dict[int, TensorRows]  # by site
Reductions = dict[int, Reduction]
# Runs some models on each site's batch. Gives, a few models at a time, each site's outputs.
Run = Callable[[Batches, Reductions], Sequence[Sequence[Tensor]]]


class SiteValidation:
    def __init__(
        self, participant: Participant, task: Task, rows: Sequence[TensorRows | None]
    ) -> None:
        """Collective. `rows` are each hosted agent's own held-out rows, if it has any."""
        self._participant, self._predictor = participant, Predictor(participant.flat, task.reading)
        hosted = participant.layout.hosted(participant.group.rank)
        self._rows = {site: own for site, own in zip(hosted, rows, strict=True) if own}
        self._first = hosted.start
        self._adapters: dict[int, OutputAdapter] = {}
        flat, adapter, problem = participant.flat, None, None
        try:
            for site, own in self._rows.items():
                own.require_finite("the held-out rows")
                if adapter is None or flat.by_site:
                    adapter = OutputAdapter.of(flat.models[site - self._first], own, task)
                self._adapters[site] = adapter
        except InputError as error:  # the others would wait for this rank
            problem = f"{error} (on rank {participant.group.rank})"
        task = max(
            (a.task for a in self._adapters.values()), key=attrgetter("outputs"), default=task
        )
        task = replace(task, outputs=min(task.outputs, GROUPS)) if task.reading.reduced else task
        outlines: list[HeldoutOutline] = participant.group.all_gather(
            HeldoutOutline([len(own or ()) for own in rows], task.kind, task.outputs, problem)
        )
        for outline in filter(lambda outline: outline.problem, outlines):
            raise InputError(outline.problem)
        self.counts = tuple(count for outline in outlines for count in outline.rows)
        holders = [outline for outline in outlines if any(outline.rows)]
        widest = max(
            holders, key=attrgetter("outputs"), default=task
        )  # local heads may differ in size
        self.task = replace(task, kind=widest.kind, outputs=widest.outputs)

    def require_fit(self) -> None:
        for site, adapter in self._adapters.items():
            adapter.require_fit(int(adapter.targets(self._rows[site].y).max()) + 1)

    def summaries(
        self, round: int, principal: Principal, residual: Score | None, seed: int, run: Run
    ) -> dict[int, dict[str, Tensor]]:
        """Collective: what the principal makes of the models that `run` tries at each site."""
        asked = {}
        for site, own in self._rows.items():
            adapter = self._adapters[site]
            holder = Holder(site, self.counts, self.task, adapter.residual(residual), seed)
            if (chosen := principal.site_rows(round, holder)) is not None and len(chosen):
                asked[site] = holder, own.take(chosen)
        task, batches = self.task, {site: rows for site, (_, rows) in asked.items()}
        reductions = {
            site: Reduction.of(task, rows.y, derive_seed(seed, "reduction", round, site))
            for site, rows in batches.items()
            if task.reading.reduced
        }
        batches = {
            site: TensorRows(model_inputs(rows, task), rows.y) for site, rows in batches.items()
        }
        outputs = run(batches, reductions)
        summaries = {}
        for number, (site, (holder, rows)) in enumerate(asked.items()):
            adapter = self._adapters[site]
            y = reductions[site].targets(rows.y) if reductions else rows.y
            reader = reduced_adapter(adapter, y) if reductions else adapter
            predictions = reader.predictions(torch.cat([part[number] for part in outputs]))
            summaries[site] = principal.summarise(round, holder, predictions, reader.targets(y))
        return summaries

    def every_model(
        self, published: States, batches: Batches, reductions: Reductions
    ) -> list[Sequence[Tensor]]:
        """A `Run` of all k agents' models."""
        visitors = [published] if published else (s for _, s in self._participant.exchange.visit())
        return [self._outputs(batches, states, reductions) for states in visitors]

    def own_models(self, batches: Batches, reductions: Reductions) -> list[Tensor]:
        """For each site, (1, rows, ...) from its present model."""
        outputs = []
        together = batches and not reductions and _one_shape(batches)
        for part in [batches] if together else [{site: own} for site, own in batches.items()]:
            hosts = range(self._first, self._first + len(self._participant.flat.models))
            lengths = [len(part.get(site, ())) for site in hosts]
            places = torch.arange(sum(lengths)).split(lengths)
            inputs, reduction = concatenate([*part.values()]).x, reductions.get(min(part))
            found = self._predictor.on_own_rows(inputs, places, None, reduction)
            outputs += [found[site - self._first].cpu()[None] for site in part]
        return outputs

    def _outputs(
        self, batches: Batches, states: dict[str, Tensor], reductions: Reductions
    ) -> Sequence[Tensor]:
        """For each site, (agents, rows, ...). What is not mixed comes from the site's own model."""
        if not batches:
            return []
        if reductions or not _one_shape(batches):
            return [
                self._predictor.on_same_rows(
                    rows.x, states, site - self._first, reductions.get(site)
                ).cpu()
                for site, rows in batches.items()
            ]
        if self._participant.keeps_tensors:
            by_host = {site - self._first: rows for site, rows in batches.items()}
            return [outputs.cpu() for outputs in self._predictor.at_hosts(by_host, states)]
        together = self._predictor.on_same_rows(concatenate([*batches.values()]).x, states).cpu()
        return together.split([len(rows) for rows in batches.values()], dim=1)


def _one_shape(batches: Batches) -> bool:
    return len({tuple(x.shape[1:] for x in own.tensors()) for own in batches.values()}) == 1
