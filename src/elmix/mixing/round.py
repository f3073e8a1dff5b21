"""Steps 2 to 4 of a round, which join the two halves: agents report, rank 0 decides, agents mix."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from elmix.config.schema import KernelConfig, StopConfig
from elmix.core.stopwatch import Stopwatch
from elmix.data.federation import HeldoutRows
from elmix.errors import InputError
from elmix.mixing.coordinator import Coordinator, RoundResult, by_agent
from elmix.mixing.head import find_head
from elmix.mixing.health import HealthCheck
from elmix.mixing.messages import AgentStart, MixPlan
from elmix.mixing.participant import Participant
from elmix.mixing.site_validation import SiteValidation
from elmix.mixing.status import CalledOff, LoopStatus, calls_off
from elmix.mixing.trials import Trial, Trials
from elmix.mixing.validation import Validation
from elmix.principals.base import Evidence, Principal, Setting
from elmix.principals.weights import among_healthy
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Score, Task

T = TypeVar("T")


class Mixing:
    """Every method is collective. Only rank 0 has a `coordinator`, and needs `side`."""

    def __init__(
        self,
        principal: Principal,
        participant: Participant,
        task: Task,
        *,
        sizes: list[int],
        start_losses: Tensor | None,
        heldout: HeldoutRows | None,
        site_rows: Sequence[TensorRows | None],
        side: Tensor | None,
        kernel: KernelConfig,
        residual: Score | None,
        seed: int,
        stop: StopConfig | None = None,
    ) -> None:
        """`sizes`, `start_losses` and the held-out `site_rows` are those of the hosted agents."""
        self.principal, self.participant, self.sites = principal, participant, participant.sites
        self.group = group = participant.group
        self.shows_models = participant.exchange.shows_models
        self._residual, self._seed, self._stop = residual, seed, stop
        self._asking = principal, residual, seed
        self.at_sites = SiteValidation(participant, task, site_rows)
        self.validation = Validation(participant, self.at_sites.task, heldout)
        self._judged_at_sites = principal.judges_at_sites and any(self.at_sites.counts)
        if self._judged_at_sites and residual is None:
            self.at_sites.require_fit()
        self.coordinator: Coordinator | None = None
        self._to_review: Tensor | None = None
        starts = group.gather(AgentStart(sizes, participant.flat.norms().cpu(), start_losses))

        def start_coordinator() -> list[list[str]]:
            layout, weights = participant.layout, participant.flat.sample_weights
            all_sizes = torch.tensor([size for start in starts for size in start.sizes])
            if not all_sizes.any():
                raise InputError("Mixer: samples is 0 on every rank")
            setting = self._setting(all_sizes.clamp(min=1), side, kernel)
            head = find_head(participant.flat, setting.task)
            principal.start(replace(setting, has_head=bool(head)))
            norm = torch.cat([start.norms for start in starts])[0, 0].item()
            health = HealthCheck(norm, by_agent([start.losses for start in starts], layout), norm)
            self.coordinator = Coordinator(principal, layout, all_sizes > 0, health, weights, stop)
            return [head] * group.size

        self._head: list[str] = group.scatter_from(start_coordinator)
        self._trials = Trials(
            participant, self.at_sites, self.validation, self._head, *self._asking
        )

    def mix(
        self, round: int, status: LoopStatus | None = None, with_offers: bool = True
    ) -> RoundResult:
        """Replace each hosted model with its aggregate."""
        watch = Stopwatch()
        result = self.decide(round, None, None, False, watch, (), status, with_offers)
        self.form_aggregates(round, result, watch)
        return result

    def decide(
        self,
        round: int,
        losses: Tensor | None,
        trained: Tensor | None,
        pause: bool,
        watch: Stopwatch,
        scores: Sequence[dict[str, Tensor]] = (),
        status: LoopStatus | None = None,
        with_offers: bool = True,
    ) -> RoundResult:
        """The agents report, and every rank gets its part of the principal's decision.

        No model changes, so `Diverged` or an error in the principal's `decide` loses nothing. If
        the ranks give a `status`, any of them can make the round end in `CalledOff`.
        """
        principal, participant, coordinator = self.principal, self.participant, self.coordinator
        result = rows = outputs = evidence = None
        summaries = dict(enumerate(scores, participant.layout.hosted(self.group.rank).start))
        runs_all = self._judged_at_sites and not principal.makes_offers
        changed = status is not None and status.changed  # the published tensors may not fit it

        def assessed(then: Callable[[Evidence], Sequence[T]]) -> Sequence[T | list[LoopStatus]]:
            nonlocal evidence, trained
            assert coordinator is not None
            if evidence is None:
                if status is not None:
                    if calls_off(statuses := [item[1] for item in gathered]):
                        return [statuses] * self.group.size
                    if not all(each.trained for each in statuses):
                        trained = torch.tensor([each.trained for each in statuses])
                predictions = self.validation.read([each and each.outputs for each in reports])
                evidence = coordinator.assess(round, reports, trained, rows, predictions, distances)
            return then(evidence)

        def decide(evidence: Evidence) -> Sequence[MixPlan]:
            nonlocal result
            assert coordinator is not None
            if tried is not None:
                evidence = replace(evidence, summaries=self._trials.summaries(round, tried))
            result = coordinator.decide(evidence, reports)
            assert result.decision is not None
            self._to_review = principal.rows_to_review(round) if self.validation.has_rows else None
            left_out, review = [*result.left_out, *result.absent], self._to_review is not None
            plan = MixPlan(None, left_out, [*result.resting], result.settled, result.pause, review)
            return participant.by_rank(
                replace(plan, p=result.decision.p, body=result.decision.body)
            )

        def offer(evidence: Evidence) -> Sequence[Trial]:
            assert coordinator is not None
            return self._trials.plan(evidence, coordinator.offers(evidence))

        with self._plain_arithmetic():
            with watch("exchange"):
                published = participant.exchange.publish()
                distances = participant.exchange.distances() if principal.needs_distances else None
            with watch("probe"):
                if self.validation.has_rows and not principal.makes_offers:
                    rows = principal.rows(round) if coordinator and not changed else None
                    if principal.needs_heldout or participant.sends_whole_models:
                        outputs = self.validation.outputs(rows, published)
                    if status is not None and not changed and not participant.sends_whole_models:
                        participant.flat.bind()  # a forward pass may move them, as cuDNN's RNNs do
                if runs_all and changed:
                    if not published:  # the others' collectives still need this rank
                        deque(participant.exchange.visit(), maxlen=0)
                elif runs_all:
                    run = partial(self.at_sites.every_model, published)
                    summaries = self.at_sites.summaries(round, *self._asking, run)
                report = participant.report(losses, outputs, summaries, pause)
            with watch("exchange"):
                gathered = self.group.gather((report, status))
                reports = [item and item[0] for item in gathered]
            tried = None
            if principal.makes_offers and with_offers:
                with watch("principal"):
                    trial = self.group.scatter_from(partial(assessed, offer))
                if isinstance(trial, list):
                    raise CalledOff(trial)
                with watch("probe"):
                    tried = self._trials.run(round, trial, published)
            with watch("principal"):
                plan = self.group.scatter_from(partial(assessed, decide))
        if isinstance(plan, list):
            raise CalledOff(plan)
        broken = sorted(set(plan.left_out) - set(self.sites.absent))
        result = result or RoundResult(broken, plan.settled, plan.pause)
        return replace(result, plan=plan, own_losses=losses)

    def form_aggregates(self, round: int, result: RoundResult, watch: Stopwatch) -> None:
        """If a rank is lost while `sharded` mixes, only some slices of a model are mixed."""
        with self._plain_arithmetic():
            with watch("mix"):
                self.participant.form_aggregates(result.plan, self.principal, self._head)
            if result.plan.review:
                with watch("probe"):
                    after = self.validation.predictions(self._to_review)
                    if self.coordinator and self._to_review is not None and after is not None:
                        self.coordinator.review(round, self._to_review, after)

    def settle(self, result: RoundResult, common: Sequence[Tensor]) -> RoundResult:
        """Step 4 where no model is shown: the stop rule follows the `common` one, by block."""
        if self.shows_models or not (self._stop and self._stop.tolerance and common):
            return result
        if self.coordinator and result.decision:
            sample = self.participant.flat.sample([values[None] for values in common])
            self.coordinator.observe(result.decision, sample.cpu())
        settled = self.group.broadcast(self.coordinator and self.coordinator.settled)
        return replace(result, settled=settled)

    def mix_with(self, p: Tensor | None) -> None:
        """Mix by the weights that rank 0 gives, without asking the principal."""
        self.participant.exchange.publish()
        absent = self.sites.absent
        if p is not None and absent:
            p = among_healthy(p, ~torch.isin(torch.arange(len(p)), torch.tensor(absent)))
        plan = self.group.scatter(self.participant.by_rank(MixPlan(p, absent)))
        self.participant.form_aggregates(plan, self.principal, self._head)

    @contextmanager
    def _plain_arithmetic(self) -> Iterator[None]:
        with torch.no_grad(), torch.autocast(self.participant.flat.device.type, enabled=False):
            yield

    def _setting(self, sizes: Tensor, side: Tensor | None, kernel: KernelConfig) -> Setting:
        principal, validation = self.principal, self.validation
        task, heldout, adapter = validation.task, validation.heldout, validation.adapter
        counts = torch.tensor(self.at_sites.counts) if any(self.at_sites.counts) else None
        setting = Setting(sizes, side, kernel, task, task.residuals, None, None, self._seed, counts)
        if heldout is not None and adapter is not None:
            targets = adapter.targets(heldout.rows.y)
            if self._residual is None and principal.needs_heldout:
                adapter.require_fit(int(targets.max()) + 1)
            residual = adapter.residual(self._residual)
            return replace(setting, residual=residual, targets=targets, sites=heldout.sites)
        name = type(principal).__name__.lower()
        if principal.needs_heldout and counts is None:
            raise InputError(
                f"the {name} principal needs held-out rows, and there are none: set"
                " data.heldout_share or data.heldout, or give Mixer `heldout`"
            )
        if principal.needs_heldout and not principal.judges_at_sites:
            raise InputError(
                f"heldout_at=sites: the {name} principal needs predictions on single rows; give it"
                " `site_rows`, `summarise` and `judges_at_sites`, or rows of its own"
            )
        return setting
