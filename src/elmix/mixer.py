"""Mixing for a training loop that the user already has."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import torch
from torch import Tensor, nn

from elmix.config.components import build, choose
from elmix.config.schema import KernelConfig, MixerOptions, OutputsConfig, PrivacyConfig
from elmix.core.default_device import cpu_by_default
from elmix.distributed.group import Group
from elmix.errors import InputError, require_format
from elmix.mixing.coordinator import Coordinator
from elmix.mixing.late import DAMPING
from elmix.own_loop.delegate import Arguments, Delegate
from elmix.own_loop.resuming import Overwritten, model_hash
from elmix.own_loop.shadow import Shadow
from elmix.own_loop.sites import find_site, ranks_of
from elmix.own_loop.tracking import TrackedModel
from elmix.own_loop.wrappers import WrapperWatch
from elmix.principals.base import Decision, Principal
from elmix.tasks.task import Score

log = logging.getLogger(__name__)

_FORMAT = 3  # of `state_dict`. Format 1 has no "model", and only format 3 has a mix "in_flight".
_UNLIKE_REPLICAS = "Mixer: change the model in the same way on all ranks of a site"


class Mixer:
    """Mixes each site's model with the others'. Make it, and call it, on every rank.

    A site is one rank, or the ranks of one DDP wrapper, whose first rank's arguments count.
    Making it gives every rank the parameters of rank 0. Only rank 0 uses `heldout_sites` and
    `side`, and by default `heldout`; the others may pass None.

    Args:
        model: This rank's model, or its DDP wrapper if the site has several ranks.
        principal: The name of a built-in principal, or your own `Principal` class, with its
            options as further keywords; or an instance of that class.
        heldout: A Dataset, or a pair (inputs, targets), that no rank trains on.
        heldout_at: With "sites", each rank's `heldout` is its own, and never leaves it.
        heldout_sites: For each held-out row, the site it comes from, or −1 for none.
        side: A number or a vector for each site.
        every: `step` mixes on each call with a multiple of this number.
        overlap: `step` only starts a mix, whose result corrects the model at the next one. End
            the loop with `mix`, or put it inside `join`.
        samples: This site's number of training rows, by which `fedavg` weighs it. With 0, it
            is left out of every mix.
        optimizer: If given, its state is cleared when this rank's model breaks.
        local: Patterns of parameter names that are never mixed, such as "head.*".
        residual: (outputs, targets) -> one number a row, for `moments`.
        task: By default, integer targets are classes.
        class_axis, next_token, ignore_index: How outputs and labels are read, as in `outputs`.
        batch_size: The held-out rows to run at once. By default it suits the outputs' size.
        privacy: With {"sums": "masked"}, `fedavg` shows the others only the mean of the models.
        group: The process group to mix over, if not the default one.
    """

    def __init__(
        self,
        model: nn.Module,
        principal: str | Principal | type[Principal] = "moments",
        *,
        heldout: Any = None,
        heldout_at: Literal["principal", "sites"] = "principal",
        heldout_sites: Any = None,
        side: Any = None,
        every: int = 1,
        overlap: bool = False,
        samples: int = 1,
        optimizer: torch.optim.Optimizer | None = None,
        kernel: str = "gaussian",
        bandwidth: float | Literal["auto"] = "auto",
        exchange: Literal["all_gather", "sharded"] = "all_gather",
        buffers: Literal["mix", "local"] = "mix",
        local: str | Sequence[str] = (),
        residual: Score | None = None,
        task: Literal["regression", "classification"] | None = None,
        class_axis: Literal["auto", "first", "last"] = "auto",
        next_token: bool | Literal["auto"] = "auto",
        ignore_index: int | None = None,
        batch_size: int | None = None,
        seed: int = 0,
        privacy: Mapping[str, Any] | None = None,
        group: "torch.distributed.ProcessGroup | None" = None,
        **options: Any,
    ) -> None:
        wrapped = isinstance(model, nn.parallel.DistributedDataParallel)
        self._model: nn.Module = model.module if wrapped else model  # type: ignore[assignment]
        device = next(
            (p.device for p in model.parameters() if p.requires_grad), torch.device("cpu")
        )
        everyone = Group.existing(group, device)
        if everyone.handle is None and int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise InputError("Mixer: call torch.distributed.init_process_group first")
        shared = {
            "every": every,
            "overlap": overlap,
            "exchange": exchange,
            "buffers": buffers,
            "heldout_at": heldout_at,
        }
        self._delegate: Delegate | None = None
        self._wrappers: WrapperWatch | None = None
        self._overwritten: Overwritten | None = None
        self._shadow: Shadow | None = None
        with ExitStack() as stack:
            try:
                own = {"task": task, "samples": samples, "seed": seed, "local": local}
                checked = MixerOptions.parse({**shared, **own, "batch_size": batch_size}, "Mixer")
                tracking = self._model, buffers == "mix", checked.local
                self._shadow = Shadow(*tracking) if checked.overlap else None
                self._tracked = self._shadow.tracked if self._shadow else TrackedModel(*tracking)
                stack.enter_context(cpu_by_default(self._tracked.model))
                keys = {"class_axis": class_axis, "next_token": next_token}
                outputs = OutputsConfig.parse({**keys, "ignore_index": ignore_index}, "Mixer")
                smoothing = KernelConfig.parse({"name": kernel, "bandwidth": bandwidth}, "kernel")
                rule, spec = _make_principal(principal, options)
                private = PrivacyConfig.parse(privacy or {}, "privacy")
                with self._tracked.borrowed():
                    self._tracked.flatten()
            except InputError as error:  # raised again, on every rank
                find_site(model, everyone, device, {}, str(error))
                raise
            alike = {"principal": spec, "privacy": private.model_dump(), **shared}
            self._site = find_site(model, everyone, device, alike, None)
            rows, is_own = (heldout, heldout_sites), not isinstance(principal, str)
            given = Arguments(
                rule, is_own, checked, private, outputs, smoothing, residual, *rows, side
            )
            self._start(everyone, given)
        self._every, self._optimizer, self._has_rows = checked.every, optimizer, checked.samples > 0
        self._steps = self._rounds = 0
        self._stepped = False  # since the last mix
        self._left_out: list[int] = []
        self._decision: Decision | None = None
        if not self._has_rows:
            log.warning(
                "site %d has no rows: it gets an aggregate, and adds to none", self._site.number
            )

    def step(self) -> bool:
        """Call after each optimiser step. Returns whether a mix has reached the model."""
        self._steps += 1
        self._stepped = True
        self._forget_overwritten()
        rounds = self._rounds
        if self._steps % self._every == 0:
            if self._shadow:
                self._send(self._shadow)
            else:
                self.mix()
        return self._rounds > rounds

    def mix(self) -> None:
        """Replace this site's parameters with its aggregate now."""
        self._mix(finished=False)

    @contextmanager
    def join(self) -> Iterator[None]:
        """For a loop whose length differs between sites.

        A site that comes to the end of the block keeps answering mixes until all sites have.
        """
        yield
        while self._mix(finished=True):
            pass

    @property
    def p(self) -> Tensor | None:
        """The last mixing weights, on rank 0. None for the median and the trimmed mean."""
        return self._decision.p if self._decision else None

    @property
    def body_p(self) -> Tensor | None:
        """The weights of all but the last layer, on rank 0. None if they are those of `p`."""
        return self._decision.body if self._decision else None

    @property
    def trust(self) -> Tensor | None:
        """Each site's trust, on rank 0, if the principal keeps any."""
        return self._decision.trust if self._decision else None

    @property
    def left_out(self) -> list[int]:
        """The sites whose models were unusable in the last mix."""
        return list(self._left_out)

    def state_dict(self) -> dict[str, Any]:
        """Save it on each rank, beside the model's. It waits for a mix in flight, and holds it."""
        with cpu_by_default(self._model):
            in_flight = self._shadow.state() if self._shadow else None
            return {
                **({"format": _FORMAT, "in_flight": in_flight} if in_flight else {"format": 2}),
                "steps": self._steps,
                "rounds": self._rounds,
                "mixing": self._coordinator.state() if self._coordinator else None,
                "model": model_hash(self._model),
            }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """If this site's saved model was loaded before the Mixer was made, it comes back too."""
        if not {"format", "steps", "rounds", "mixing"} <= state.keys():
            raise InputError("Mixer: this state did not come from Mixer.state_dict()")
        require_format(state["format"], _FORMAT, "Mixer: the state")
        if self._shadow:
            self._shadow.restore(state.get("in_flight"))
        elif "in_flight" in state:
            raise InputError("Mixer: this state holds a mix in flight, so it needs overlap=True")
        with cpu_by_default(self._model):
            if coordinator := self._coordinator:
                if state["mixing"] is None:
                    raise InputError("Mixer: rank 0 must load the state that rank 0 saved")
                coordinator.restore(state["mixing"])
            if self._overwritten:
                self._overwritten.put_back(state.get("model"))
        self._steps, self._rounds = state["steps"], state["rounds"]

    @property
    def _coordinator(self) -> Coordinator | None:
        return self._delegate.mixing.coordinator if self._delegate else None

    def _start(self, everyone: Group, given: Arguments) -> None:
        site, tracked = self._site, self._tracked
        if everyone.size > 1:
            self._wrappers = WrapperWatch(self._model, site.ranks, ranks_of(everyone))

        def on_delegate() -> list[None]:
            assert site.delegates is not None
            users = [everyone.handle, torch.distributed.group.WORLD]
            self._delegate = Delegate(tracked, site.delegates, users, given)
            return [None] * site.replicas.size

        with tracked.borrowed():
            before = Overwritten(self._model, tracked.flat) if site.number else None
            site.replicas.scatter_from(on_delegate)
            site.hand_on(tracked.flat)
        if self._shadow:
            self._shadow.give()
        self._overwritten = before if before and before.was_lost() else None

    def _forget_overwritten(self) -> None:
        if self._overwritten:
            self._overwritten.give_up()
        self._overwritten = None

    def _send(self, shadow: Shadow) -> None:
        self._receive(shadow, DAMPING)
        problem = self._wrappers.problem() if self._wrappers else None
        self._stepped = False
        shadow.take()
        if self._delegate:
            shadow.send(self._delegate.prepare(self._rounds + 1, False, True, problem))
            return
        with cpu_by_default(), self._tracked.borrowed():  # a replica only keeps up with changes
            if self._tracked.changed:
                self._tracked.flatten()

    def _receive(self, shadow: Shadow, share: float) -> None:
        """Wait for the mix in flight, if there is one, and correct the model by it."""
        site, arrival = self._site, None

        def on_delegate() -> Sequence[tuple[list[int], list[int]] | None]:
            nonlocal arrival
            if (arrival := shadow.receive()) is None:
                return [None] * site.replicas.size
            self._decision = arrival.decision
            return [(arrival.left_out, sizes)] * site.replicas.size

        tensors = shadow.tensors().values() if site.replicas.size > 1 else ()
        sizes = [tensor.numel() for tensor in tensors]
        with cpu_by_default():
            if (outcome := site.replicas.scatter_from(on_delegate)) is None:
                return
            left_out = outcome[0]
            if outcome[1] != sizes:
                raise InputError(_UNLIKE_REPLICAS)
            self._rounds += 1
            if site.number in left_out and self._has_rows:
                self._recover()
                shadow.give()
            if arrival:
                shadow.correct(arrival, None if site.number in left_out else share)
            for tensor in tensors:
                site.replicas.broadcast_into(tensor.data)
        self._left_out = left_out

    def _mix(self, finished: bool) -> bool:
        self._forget_overwritten()
        if (shadow := self._shadow) is None:
            return self._mix_tracked(finished)
        self._receive(shadow, 1.0)
        shadow.take()
        if mixed := self._mix_tracked(finished):
            shadow.give()
        return mixed

    def _mix_tracked(self, finished: bool) -> bool:
        site, tracked = self._site, self._tracked
        problem = self._wrappers.problem() if self._wrappers else None

        def on_delegate() -> Sequence[tuple[list[int], int] | None]:
            assert self._delegate is not None
            trained = self._stepped or not finished
            result = self._delegate.prepare(self._rounds + 1, finished, trained, problem)()
            if result is None:
                return [None] * site.replicas.size
            self._decision = result.decision
            return [(result.left_out, tracked.flat.size)] * site.replicas.size

        with cpu_by_default(tracked.model), tracked.borrowed():
            if (outcome := site.replicas.scatter_from(on_delegate)) is None:
                return False
            left_out, size = outcome
            if tracked.changed:
                tracked.flatten()
            if size != tracked.flat.size:
                raise InputError(_UNLIKE_REPLICAS)
            self._rounds, self._stepped = self._rounds + 1, False
            if site.number in left_out and self._has_rows:
                self._recover()
            site.hand_on(tracked.flat)
        self._left_out = left_out
        return True

    def _recover(self) -> None:
        self._tracked.flat.reset_local(0)
        if self._optimizer is not None:
            self._optimizer.state.clear()
        if self._delegate and self._site.number not in self._left_out:
            log.warning(
                "site %d is left out of mix %d: its model is NaN, infinite or absurdly large",
                self._site.number,
                self._rounds,
            )


def _make_principal(given: Any, options: dict[str, Any]) -> tuple[Principal, Any]:
    """The principal, and a description that must be the same on all ranks."""
    if isinstance(given, type) and issubclass(given, Principal):
        given, options = given(**options), {}
    if isinstance(given, Principal):
        for key in options:
            raise InputError(f"Mixer: {key}: no such key; give a principal's options to its class")
        return given, type(given).__qualname__
    if not isinstance(given, str):
        raise InputError(f"Mixer: principal must be a name or a Principal, not {given!r}")
    if "closing" in choose("principal", given):
        options = {"closing": 0, **options}  # no closing steps will follow the last mix
    spec = choose("principal", given, **options)
    return build("principal", spec), spec
