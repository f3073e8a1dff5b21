"""Running many agents' models at once: with vmap where it can, else one by one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from elmix.exchange.flat import FlatModels
from elmix.tasks.inference import (
    call,
    evaluating,
    first_parameter,
    main_output,
    outputs_by_batch,
    predict,
    predict_stacked,
    prepare,
)
from elmix.tasks.loss import has_own_loss
from elmix.tasks.reduction import Reduction
from elmix.tasks.rows import Inputs, TensorRows, concatenate, map_inputs
from elmix.tasks.task import Reading

# vmap pays off for several models, and only while each is small.
STACK_FROM_AGENTS = 3
STACK_UP_TO_SIZE = 200_000

# Tensors by name, with agents in front. None stands for the hosted models themselves.
States = dict[str, Tensor] | None


class Predictor:
    def __init__(self, flat: FlatModels, reading: Reading) -> None:
        self._flat, self._rows, self._item = flat, reading.batch_rows, reading.item
        self._stack = flat.size <= STACK_UP_TO_SIZE and not reading.large
        self._has_buffers = next(flat.template.buffers(), None) is not None

    def on_same_rows(
        self,
        inputs: Inputs,
        states: States,
        host: int | None = None,
        reduction: Reduction | None = None,
    ) -> Tensor:
        """(agents, rows, ...). The hosted model `host` supplies whatever `states` lack."""
        count = len(next(iter(states.values())) if states else self._flat.models)
        model = self._flat.template if host is None else self._flat.models[host]
        if reduction is not None:
            return torch.stack(
                [self._reduced(model, agent, inputs, states, reduction) for agent in range(count)]
            )
        outputs = self._stacked(model, inputs, states, range(count), shared=True)
        if outputs is None:
            return torch.stack([self._alone(model, a, inputs, states) for a in range(count)])
        return outputs

    def at_hosts(self, rows: dict[int, TensorRows], states: dict[str, Tensor]) -> list[Tensor]:
        """For each hosted agent, (agents, rows, ...): `states` with the tensors that it keeps."""
        model, lengths = self._flat.template, [len(own) for own in rows.values()]
        if not has_own_loss(model) or len(rows) < STACK_FROM_AGENTS or max(lengths) > self._rows:
            return [self.on_same_rows(own.x, states, host) for host, own in rows.items()]
        # Such a model takes all hosts in one call, which reads each agent's weights only once.
        places = pad_sequence(list(torch.arange(sum(lengths)).split(lengths)), batch_first=True)
        inputs = prepare(concatenate([*rows.values()]).take(places).x, first_parameter(model))
        views = self._flat.all_views().items()
        kept = {name: values[list(rows)] for name, values in views if name not in states}
        with evaluating(model):
            outputs = [
                call(model, inputs, kept | {name: values[agent] for name, values in states.items()})
                for agent in range(len(next(iter(states.values()))))
            ]
        return [out[:, :n] for out, n in zip(torch.stack(outputs, 1), lengths, strict=True)]

    def on_own_rows(
        self,
        inputs: Inputs,
        rows: Sequence[Tensor],
        states: States,
        reduction: Reduction | None = None,
    ) -> list[Tensor]:
        """Each agent's outputs on its own rows of `inputs`. An agent without rows gets none."""
        outputs, model = list(rows), self._flat.template
        if reduction is not None:
            return [
                self._reduced(model, agent, _take(inputs, own), states, reduction.take(own))
                if len(own)
                else own
                for agent, own in enumerate(rows)
            ]
        for agents in _of_like_length(rows):
            padded = pad_sequence([rows[a] for a in agents], batch_first=True)
            together = None
            if padded.shape[1] <= self._rows:
                together = self._stacked(model, _take(inputs, padded), states, agents, shared=False)
            for place, agent in enumerate(agents):
                outputs[agent] = (
                    self._alone(model, agent, _take(inputs, rows[agent]), states)
                    if together is None
                    else together[place, : len(rows[agent])]
                )
        return outputs

    def model_of(
        self, agent: int, states: States, model: nn.Module | None = None
    ) -> tuple[nn.Module, States]:
        """A module to call for the agent, and the tensors that stand in for the module's own."""
        if states is None:
            return self._flat.models[agent], None
        state = {name: values[agent] for name, values in states.items()}
        return self._flat.template if model is None else model, state

    def _stacked(
        self, model: nn.Module, inputs: Inputs, states: States, agents: Sequence[int], shared: bool
    ) -> Tensor | None:
        by_itself = has_own_loss(model) and not (shared or states)  # it needs no vmap
        # Hosted models may each have buffers of their own, which the flat views leave out.
        with_vmap = self._stack and (states or not (self._has_buffers or self._flat.by_site))
        if len(agents) < STACK_FROM_AGENTS or not (
            self._flat.holds_all and (by_itself or with_vmap)
        ):
            return None
        chosen = {
            name: values if len(agents) == len(values) else values[list(agents)]
            for name, values in (states or self._flat.all_views()).items()
        }
        if by_itself:
            with evaluating(model):
                return call(model, prepare(inputs, first_parameter(model)), chosen)
        try:
            return predict_stacked(model, inputs, chosen, shared, self._rows, self._item)
        except Exception:  # a fault of the model's own is raised again by the plain loop
            self._stack = False
            return None

    def _alone(self, model: nn.Module, agent: int, inputs: Inputs, states: States) -> Tensor:
        model, state = self.model_of(agent, states, model)
        return predict(model, inputs, state, self._rows, self._item)

    def _reduced(
        self, model: nn.Module, agent: int, inputs: Inputs, states: States, reduction: Reduction
    ) -> Tensor:
        def keep(output: object, rows: slice) -> Tensor:
            return reduction.predictions(main_output(output, self._item), rows)

        model, state = self.model_of(agent, states, model)
        return torch.cat(outputs_by_batch(model, inputs, state, self._rows, keep))


def _take(inputs: Inputs, rows: Tensor) -> Inputs:
    return map_inputs(lambda values: values[rows], inputs)


def _of_like_length(rows: Sequence[Tensor]) -> Iterator[list[int]]:
    """Groups of the agents that have rows, such that padding at most doubles a large group."""
    groups = defaultdict(list)
    for agent, own in enumerate(rows):
        if len(own):
            groups[max(len(own) - 1, 31).bit_length()].append(agent)
    return iter(groups.values())
