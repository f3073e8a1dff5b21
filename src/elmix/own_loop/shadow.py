"""`Mixer(overlap=True)`: the copy that is mixed in the background, and its late aggregate."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from elmix.core.background import Background
from elmix.core.default_device import cpu_by_default
from elmix.errors import InputError
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.late import copy_to_mix, correct
from elmix.own_loop.tracking import TrackedModel, places_in
from elmix.principals.base import Decision


@dataclass(frozen=True)
class Arrival:
    """A mix that is over, and has yet to reach the model."""

    sent: dict[str, Tensor]
    aggregate: dict[str, Tensor]
    left_out: list[int]
    decision: Decision | None


class Shadow:
    """The user's model is touched only by the user's thread, and only inside `Mixer`'s methods."""

    def __init__(self, model: nn.Module, mix_buffers: bool, local: Sequence[str]) -> None:
        if any(parameter.is_mps for parameter in model.parameters()):
            raise InputError("Mixer: overlap needs two threads on the GPU, and mps allows only one")
        self._model, self._background = model, Background()
        self._flight: Future[Arrival | None] | None = None
        self.tracked = TrackedModel(self._copy(set()), mix_buffers, local)

    def tensors(self) -> dict[str, Tensor]:
        """Those of the user's model that training may change."""
        return {name: t for name, t in _writable(self._model).items() if name not in self._shared}

    def take(self) -> None:
        """Make the copy equal to the model as it is now."""
        if self._describe() != self._outline:
            self.tracked.follow(self._copy(self.tracked.names))
        own = _writable(self.tracked.model)
        for name, tensor in self.tensors().items():
            own[name].data.copy_(tensor.data)
            if isinstance(tensor, nn.Parameter):
                own[name].requires_grad_(tensor.requires_grad)

    def give(self) -> None:
        """Make the model equal to the copy."""
        for _, tensor, values in self._matching(_writable(self.tracked.model)):
            tensor.copy_(values)

    def send(self, mix: Callable[[], RoundResult | None]) -> None:
        """Begin to mix what was last taken."""
        tracked, default = self.tracked, torch.empty(0).device
        names = list(self.tensors())

        def work() -> Arrival | None:
            own = _writable(tracked.model)
            sent = {name: own[name].detach().clone() for name in names}
            # Each thread has a default device of its own.
            as_user = nullcontext() if default.type == "cpu" else default
            with as_user, cpu_by_default(tracked.model), tracked.borrowed():
                result = mix()
            if result is None:
                return None
            aggregate = {name: own[name].detach() for name in tracked.flat.views() if name in sent}
            sent = {name: sent[name] for name in aggregate}
            return Arrival(sent, aggregate, result.left_out, result.decision)

        trained = (p.device for p in tracked.model.parameters() if p.requires_grad)
        self._flight = self._background.start(work, next(trained, tracked.flat.device))

    def receive(self) -> Arrival | None:
        """Wait for the mix in flight, and raise what it raised. None if there was none."""
        if (flight := self._flight) is None:
            return None
        flight.exception()  # a wait that Ctrl-C ends leaves it in flight
        self._flight = None
        return flight.result()

    def correct(self, arrival: Arrival, share: float | None) -> None:
        """With no `share`, the aggregate replaces the model's values."""
        parameters = dict(self._model.named_parameters(remove_duplicate=False))
        for name, tensor, aggregate in self._matching(arrival.aggregate):
            if share is None:
                tensor.copy_(aggregate)
            else:
                correct(tensor, arrival.sent[name].to(tensor), aggregate, share, name in parameters)

    def state(self) -> dict[str, Any] | None:
        """Waits for the mix in flight, and changes nothing. Its error is left for the next mix."""
        flight = self._flight
        if flight is None or flight.exception() or (arrival := flight.result()) is None:
            return None
        decision = arrival.decision
        shown = decision and {"p": decision.p, "body": decision.body, "trust": decision.trust}
        state = vars(arrival) | {"decision": shown}
        return tree_map_only(Tensor, lambda values: values.to("cpu", copy=True), state)

    def restore(self, state: dict[str, Any] | None) -> None:
        if self._flight is not None:
            self._flight.exception()
        self._flight = None
        if state is not None:
            decision = state["decision"] and Decision(**state["decision"])
            self._flight = Future()
            self._flight.set_result(replace(Arrival(**state), decision=decision))

    def _copy(self, mixed: set[str]) -> nn.Module:
        """Parameters that are frozen, and have never been `mixed`, are held once."""
        named = self._model.named_parameters(remove_duplicate=False)
        frozen = {name: p for name, p in named if not p.requires_grad}
        held = {id(p) for name, p in frozen.items() if name in mixed}
        shared = {name: p for name, p in frozen.items() if id(p) not in held}
        copy, self._shared = copy_to_mix(self._model, shared.values()), set(shared)
        self._outline = self._describe()
        return copy

    def _describe(self) -> list[tuple]:
        """All that a new copy must follow."""
        modules = [(name, type(module)) for name, module in self._model.named_modules()]
        return modules + [
            (name, t.shape, t.dtype, t.device, name in self._shared and t.requires_grad)
            + ((t.data_ptr(),) if name in self._shared else ())
            for name, t in _writable(self._model).items()
        ]

    def _matching(self, given: dict[str, Tensor]) -> list[tuple[str, Tensor, Tensor]]:
        """The model may have changed since. A tensor of another shape now goes without."""
        return [
            (name, tensor.data, given[name].detach().to(tensor))
            for name, tensor in self.tensors().items()
            if name in given and given[name].shape == tensor.shape
        ]


def _writable(model: nn.Module) -> dict[str, Tensor]:
    return {
        name: tensor
        for name, _, tensor in places_in(model)
        if not nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided
        if all(step or size < 2 for step, size in zip(tensor.stride(), tensor.shape, strict=True))
    }
