"""Running many agents' models at once: with vmap where it can, else one by one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from elmix.exchange.flat import FlatModels
from elmix.tasks.inference import BATCH_ROWS, predict, predict_stacked
from elmix.tasks.rows import Inputs, map_inputs

# vmap pays off for several models, and only while each is small.
STACK_FROM_AGENTS = 3
STACK_UP_TO_SIZE = 200_000

# Tensors by name, with agents in front. None stands for the hosted models themselves.
States = dict[str, Tensor] | None


class Predictor:
    def __init__(self, flat: FlatModels) -> None:
        self._flat = flat
        self._stack = flat.size <= STACK_UP_TO_SIZE
        self._has_buffers = next(flat.template.buffers(), None) is not None

    def on_same_rows(self, inputs: Inputs, states: States, host: int | None = None) -> Tensor:
        """(agents, rows, ...). The hosted model `host` supplies whatever `states` lack."""
        count = len(next(iter(states.values())) if states else self._flat.models)
        model = self._flat.template if host is None else self._flat.models[host]
        outputs = self._stacked(model, inputs, states, range(count), shared=True)
        if outputs is None:
            return torch.stack([self._alone(model, a, inputs, states) for a in range(count)])
        return outputs

    def on_own_rows(self, inputs: Inputs, rows: Sequence[Tensor], states: States) -> list[Tensor]:
        """Each agent's outputs on its own rows of `inputs`. An agent without rows gets none."""
        outputs, model = list(rows), self._flat.template
        for agents in _of_like_length(rows):
            padded = torch.nn.utils.rnn.pad_sequence([rows[a] for a in agents], batch_first=True)
            together = None
            if padded.shape[1] <= BATCH_ROWS:
                together = self._stacked(model, _take(inputs, padded), states, agents, shared=False)
            for place, agent in enumerate(agents):
                outputs[agent] = (
                    self._alone(model, agent, _take(inputs, rows[agent]), states)
                    if together is None
                    else together[place, : len(rows[agent])]
                )
        return outputs

    def _stacked(
        self, model: nn.Module, inputs: Inputs, states: States, agents: Sequence[int], shared: bool
    ) -> Tensor | None:
        # Hosted models may each have buffers of their own, which the flat views leave out.
        if not self._stack or len(agents) < STACK_FROM_AGENTS or (not states and self._has_buffers):
            return None
        chosen = {
            name: values if len(agents) == len(values) else values[list(agents)]
            for name, values in (states or self._flat.views()).items()
        }
        try:
            return predict_stacked(model, inputs, chosen, shared)
        except Exception:  # a fault of the model's own is raised again by the plain loop
            self._stack = False
            return None

    def _alone(self, model: nn.Module, agent: int, inputs: Inputs, states: States) -> Tensor:
        if states is None:
            return predict(self._flat.models[agent], inputs)
        state = {name: values[agent] for name, values in states.items()}
        return predict(model, inputs, state)


def _take(inputs: Inputs, rows: Tensor) -> Inputs:
    return map_inputs(lambda values: values[rows], inputs)


def _of_like_length(rows: Sequence[Tensor]) -> Iterator[list[int]]:
    """Groups of the agents that have rows, such that padding at most doubles a large group."""
    groups = defaultdict(list)
    for agent, own in enumerate(rows):
        if len(own):
            groups[max(len(own) - 1, 31).bit_length()].append(agent)
    return iter(groups.values())
