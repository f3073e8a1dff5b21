"""Mixing for a training loop that the user already has."""

import logging
import os
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from elmix.config.components import build, choose
from elmix.config.schema import KernelConfig, MixerOptions
from elmix.data.datasets import as_rows, read_all, side_matrix
from elmix.data.federation import HeldoutRows
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import InputError, require_format
from elmix.exchange.flat import FlatModels
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.participant import Participant
from elmix.mixing.round import Mixing
from elmix.principals.base import Principal
from elmix.tasks.task import Score, Task

log = logging.getLogger(__name__)

_FORMAT = 1  # of `state_dict`


class Mixer:
    """Mixes each rank's model with the others'. Make it, and call it, on every rank.

    Making it gives every rank the parameters of rank 0. Only rank 0 uses `heldout_sites` and
    `side`, and by default `heldout`; the others may pass None.

    Args:
        model: This rank's model, already on its device and not wrapped in DDP.
        principal: The name of a built-in principal, or your own `Principal` class, with its
            options as further keywords; or an instance of that class.
        heldout: A Dataset, or a pair (inputs, targets), that no rank trains on.
        heldout_at: With "sites", each rank's `heldout` is its own, and never leaves it.
        heldout_sites: For each held-out row, the rank it comes from, or −1 for none.
        side: A number or a vector for each rank.
        every: `step` mixes on each call with a multiple of this number.
        samples: This rank's number of training rows, by which `fedavg` weighs it. With 0, it
            is left out of every mix.
        optimizer: If given, its state is cleared when this rank's model breaks.
        local: Patterns of parameter names that are never mixed, such as "head.*".
        residual: (outputs, targets) -> one number a row, for `moments`.
        task: By default, integer targets are classes.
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
        samples: int = 1,
        optimizer: torch.optim.Optimizer | None = None,
        kernel: str = "gaussian",
        bandwidth: float | Literal["auto"] = "auto",
        exchange: Literal["all_gather", "sharded"] = "all_gather",
        buffers: Literal["mix", "local"] = "mix",
        local: str | Sequence[str] = (),
        residual: Score | None = None,
        task: Literal["regression", "classification"] | None = None,
        seed: int = 0,
        group: "torch.distributed.ProcessGroup | None" = None,
        **options: Any,
    ) -> None:
        if isinstance(model, nn.parallel.DistributedDataParallel):
            raise InputError("Mixer: give it the model without DDP, which keeps all ranks equal")
        shared = {
            "every": every,
            "exchange": exchange,
            "buffers": buffers,
            "heldout_at": heldout_at,
        }
        checked = MixerOptions.parse(
            {**shared, "task": task, "samples": samples, "seed": seed, "local": local}, "Mixer"
        )
        smoothing = KernelConfig.parse({"name": kernel, "bandwidth": bandwidth}, "kernel")
        rule, spec = _make_principal(principal, options)
        self._every, self._optimizer = checked.every, optimizer
        self._steps = self._rounds = 0
        self._last = RoundResult([], settled=False, pause=False)
        self._flat = FlatModels([model], buffers == "mix", local=checked.local)
        self._group = ranks = Group.existing(group, self._flat.device)
        if ranks.handle is None and int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise InputError("Mixer: call torch.distributed.init_process_group first")
        first, *others = ranks.all_gather({"principal": spec, **shared})
        for rank, other in enumerate(others, start=1):
            for key in (key for key in first if first[key] != other[key]):
                raise InputError(f"Mixer: {key} differs between rank 0 and rank {rank}")

        self._has_rows = checked.samples > 0
        if not self._has_rows:
            log.warning("rank %d has no rows: it gets an aggregate, and adds to none", ranks.rank)
        own = rows = values = None
        if heldout_at == "sites":
            if heldout_sites is not None:
                raise InputError('Mixer: with heldout_at="sites", leave out heldout_sites')
            own, heldout = _read_heldout(heldout, None, ranks.size), None

        def read_on_rank_zero() -> list[None]:
            nonlocal rows, values
            rows = _read_heldout(heldout, heldout_sites, ranks.size)
            values = None if side is None else side_matrix(side, ranks.size, "Mixer: side")
            return [None] * ranks.size

        ranks.scatter_from(read_on_rank_zero)
        held = own or rows
        classes = held is not None and not held.rows.y.is_floating_point()
        layout = Layout.even(ranks.size, ranks.size)
        self._mixing = Mixing(
            rule,
            Participant(self._flat, ranks, layout, exchange, buffers == "local"),
            # The shapes are read off the model's outputs.
            Task(task or ("classification" if classes else "regression"), (), 1),
            sizes=[checked.samples],
            start_losses=None,
            heldout=rows,
            site_rows=[own.rows if own else None],
            side=values,
            kernel=smoothing,
            residual=residual,
            seed=checked.seed,
        )

    def step(self) -> bool:
        """Call after each optimiser step. Returns whether it mixed."""
        self._steps += 1
        if self._steps % self._every:
            return False
        self.mix()
        return True

    def mix(self) -> None:
        """Replace this rank's parameters with its aggregate now."""
        self._flat.bind()
        result = self._mixing.mix(self._rounds + 1)
        self._rounds += 1
        if self._group.rank in result.left_out and self._has_rows:
            self._flat.reset_local(0)
            if self._optimizer is not None:
                self._optimizer.state.clear()
            if self._group.rank not in self._last.left_out:
                log.warning(
                    "rank %d is left out of mix %d: its model is NaN, infinite or absurdly large",
                    self._group.rank,
                    self._rounds,
                )
        self._last = result

    @property
    def p(self) -> Tensor | None:
        """The last mixing weights, on rank 0. None for the median and the trimmed mean."""
        return self._last.decision.p if self._last.decision else None

    @property
    def trust(self) -> Tensor | None:
        """Each rank's trust, on rank 0, if the principal keeps any."""
        return self._last.decision.trust if self._last.decision else None

    @property
    def left_out(self) -> list[int]:
        """The ranks whose models were unusable in the last mix."""
        return list(self._last.left_out)

    def state_dict(self) -> dict[str, Any]:
        """Save it on each rank, beside the model's."""
        mixing = self._mixing.coordinator.state() if self._mixing.coordinator else None
        return {"format": _FORMAT, "steps": self._steps, "rounds": self._rounds, "mixing": mixing}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not {"format", "steps", "rounds", "mixing"} <= state.keys():
            raise InputError("Mixer: this state did not come from Mixer.state_dict()")
        require_format(state["format"], _FORMAT, "Mixer: the state")
        if coordinator := self._mixing.coordinator:
            if state["mixing"] is None:
                raise InputError("Mixer: rank 0 must load the state that rank 0 saved")
            coordinator.restore(state["mixing"])
        self._steps, self._rounds = state["steps"], state["rounds"]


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


def _read_heldout(data: Any, sites: Any, ranks: int) -> HeldoutRows | None:
    if data is None or not len(rows := as_rows(data, "Mixer: heldout")):
        return None
    sites = torch.full((len(rows),), -1) if sites is None else torch.as_tensor(sites).cpu().long()
    if sites.shape != (len(rows),) or sites.min() < -1 or sites.max() >= ranks:
        raise InputError(
            f"Mixer: heldout_sites needs a rank below {ranks}, or -1, for each of {len(rows)} rows"
        )
    return HeldoutRows(read_all(rows), sites)
