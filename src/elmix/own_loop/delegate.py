"""The rank that mixes for a site. It starts afresh with the others whenever a model has changed."""

import logging
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from elmix.config.schema import KernelConfig, MixerOptions, OutputsConfig, PrivacyConfig
from elmix.core.messages import message
from elmix.data.datasets import as_rows, read_all, side_matrix
from elmix.data.federation import HeldoutRows
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import InputError
from elmix.exchange.alike import describe
from elmix.federation.cover import require_other_sites
from elmix.federation.masked import make_sums
from elmix.mixing.coordinator import RoundResult
from elmix.mixing.participant import Participant, choose_exchange, require_maskable
from elmix.mixing.round import Mixing
from elmix.mixing.status import CalledOff, LoopStatus
from elmix.own_loop.connection import Connection
from elmix.own_loop.sites import raise_first
from elmix.own_loop.tracking import TrackedModel
from elmix.principals.base import Principal
from elmix.tasks.guess.scoring import agree_on_heldout
from elmix.tasks.task import Score

log = logging.getLogger(__name__)


@message
class LocalShapes:
    """From each site with a `Mixer` to every other, at the start and after a model has changed."""

    local: dict[str, str]  # the shapes of the tensors that it keeps
    problem: str | None  # why its model or its held-out rows cannot be used


@dataclass(frozen=True)
class Arguments:
    """Those of `Mixer`."""

    principal: Principal
    own_principal: bool  # it is not a built-in one
    options: MixerOptions
    privacy: PrivacyConfig
    outputs: OutputsConfig
    kernel: KernelConfig
    residual: Score | None
    heldout: Any
    heldout_sites: Any
    side: Any


class Delegate:
    """The first rank of a site, which mixes for it. Every method is collective among these."""

    def __init__(
        self, tracked: TrackedModel, group: Group, users: Sequence[Any], given: Arguments
    ) -> None:
        """`users` are the process groups in which the user's loop may wait for the other sites."""
        self._tracked, self._group, self._given = tracked, group, given
        self._sums, name = make_sums(given.privacy, group), type(given.principal).__name__.lower()
        require_maskable(given.principal, name, given.privacy, self._sums)
        require_other_sites(self._sums, Layout.even(group.size, group.size))
        self._at_sites = given.options.heldout_at == "sites" or given.privacy.sums == "masked"
        self._rows: HeldoutRows | None = None
        self._side: Tensor | None = None
        self._connection = (
            Connection(group, users, given.options.overlap) if group.size > 1 else None
        )
        if self._connection:
            weakref.finalize(self, self._connection.close)
        self.mixing = self._start(first=True)

    def prepare(
        self, round: int, finished: bool, trained: bool, problem: str | None
    ) -> Callable[[], RoundResult | None]:
        """A mix for any thread to run. It gives None if all have finished, or one cannot come."""

        def attempt() -> RoundResult | None:
            while True:
                status = LoopStatus(finished, trained, self._tracked.changed, problem)
                try:
                    return self.mixing.mix(round, status=status)
                except CalledOff as off:
                    statuses = off.statuses
                for other in filter(lambda other: other.problem, statuses):
                    raise InputError(other.problem)
                if all(other.finished for other in statuses):
                    return None
                self._start_again()

        return self._connection.prepare(attempt) if self._connection else attempt

    def _start_again(self) -> None:
        old = self.mixing.coordinator
        state = old.state() if old else None
        try:
            with self._tracked.on_trial():
                self.mixing = self._start(first=False)
        except InputError as error:
            raise InputError(
                f"Mixer: a model has changed since the last mix, and now {error}. Make the same"
                " change at every site between the same two mixes, or keep it local with `local`"
            ) from error
        if old and (new := self.mixing.coordinator):
            new.restore(state)
            # More parameters have a larger norm. `max` keeps its first value beside a NaN.
            new.health.start_norm = max(old.health.start_norm, new.health.start_norm)

    def _start(self, first: bool) -> Mixing:
        given, group, options = self._given, self._group, self._given.options
        self._prepare(first)
        rows, flat = self._rows, self._tracked.flat
        task = agree_on_heldout(
            flat.template,
            rows.rows if rows else None,
            group,
            kind=options.task,
            keys=given.outputs,
            batch_size=options.batch_size,
            judges=given.principal.needs_heldout,
            has_residual=given.residual is not None,
            own_principal=given.own_principal,
        )
        layout = Layout.even(group.size, group.size)
        exchange = choose_exchange(options.exchange, given.privacy, given.principal)
        return Mixing(
            given.principal,
            Participant(flat, self._sums, layout, exchange, options.buffers == "local", first),
            task,
            sizes=[options.samples],
            start_losses=None,
            heldout=None if self._at_sites else rows,
            site_rows=[rows.rows if rows and self._at_sites else None],
            side=self._side,
            kernel=given.kernel,
            residual=given.residual,
            seed=options.seed,
        )

    def _prepare(self, first: bool) -> None:
        """Flatten the model and read the rows, such that all sites learn of a fault at any."""
        tracked, group, given = self._tracked, self._group, self._given
        local, problem = {}, None
        try:
            if tracked.changed:
                tracked.flatten()
            shapes = describe(tracked.model).items()
            kept = tracked.flat.local_names
            local = {name: shape.removesuffix(" frozen") for name, shape in shapes if name in kept}
        except InputError as error:
            problem = str(error)
        models: list[LocalShapes] = group.all_gather(LocalShapes(local, problem))
        raise_first([model.problem for model in models], "site")
        # Rank 0's labels mean nothing to a head of another size.
        moves = not self._at_sites and any(model.local != models[0].local for model in models)
        self._at_sites |= moves
        if not (first or moves):
            return
        try:
            if self._at_sites and given.heldout_sites is not None:
                cause = "local tensors of different sizes" if moves else 'heldout_at="sites"'
                raise InputError(
                    f"Mixer: with {cause}, leave out heldout_sites: each site has its own `heldout`"
                )
            if self._at_sites or group.is_principal:
                self._rows = _read_heldout(given.heldout, given.heldout_sites, group.size)
            if group.is_principal and given.side is not None:
                self._side = side_matrix(given.side, group.size, "Mixer: side")
        except InputError as error:
            problem = str(error)
        raise_first([m.problem for m in group.all_gather(LocalShapes(local, problem))], "site")
        if moves and group.is_principal and given.principal.needs_heldout:
            log.info(
                "The sites' local tensors differ in size, so each judges on its own `heldout`."
            )


def _read_heldout(data: Any, sites: Any, count: int) -> HeldoutRows | None:
    if data is None or not len(rows := as_rows(data, "Mixer: heldout")):
        return None
    sites = torch.full((len(rows),), -1) if sites is None else torch.as_tensor(sites).cpu().long()
    if sites.shape != (len(rows),) or sites.min() < -1 or sites.max() >= count:
        raise InputError(
            f"Mixer: heldout_sites needs a site below {count}, or -1, for each of {len(rows)} rows"
        )
    held = HeldoutRows(read_all(rows), sites)
    held.rows.require_finite("the held-out rows")
    return held
