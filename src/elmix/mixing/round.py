"""Steps 2 to 4 of a round, which join the two halves: agents report, rank 0 decides, agents mix."""

from collections.abc import Sequence
from dataclasses import replace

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
from elmix.mixing.validation import Validation
from elmix.principals.base import Principal, Setting
from elmix.principals.weights import among_healthy
from elmix.tasks.rows import TensorRows
from elmix.tasks.task import Score, Task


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
        self.principal, self.participant = principal, participant
        self.group = group = participant.group
        self._residual, self._seed = residual, seed
        self.at_sites = SiteValidation(participant, task, site_rows)
        self.validation = Validation(participant, self.at_sites.task, heldout)
        self._judged_at_sites = principal.judges_at_sites and any(self.at_sites.counts)
        if self._judged_at_sites and residual is None:
            self.at_sites.require_fit()
        self.coordinator: Coordinator | None = None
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

    def mix(
        self,
        round: int,
        losses: Tensor | None = None,
        trained: Tensor | None = None,
        pause: bool = False,
        watch: Stopwatch | None = None,
        status: LoopStatus | None = None,
    ) -> RoundResult:
        """Replace each hosted model with its aggregate.

        No model changes before every rank has its plan, so `Diverged` or an error in the
        principal's `decide` loses nothing. An error in its `review` comes after the mix. If a rank
        is lost while `sharded` mixes, some slices of a model are mixed and the others are not.
        If the ranks give a `status`, any of them can make the round end in `CalledOff`.
        """
        watch = watch or Stopwatch()
        principal, participant, coordinator = self.principal, self.participant, self.coordinator
        result = rows = to_review = outputs = None
        summaries: dict[int, dict[str, Tensor]] = {}

        changed = status is not None and status.changed  # the published tensors may not fit it

        def decide() -> Sequence[MixPlan | list[LoopStatus]]:
            nonlocal result, to_review, trained
            assert coordinator is not None
            reports = [item and item[0] for item in gathered]
            if status is not None:
                if calls_off(statuses := [item[1] for item in gathered]):
                    return [statuses] * self.group.size
                if not all(each.trained for each in statuses):
                    trained = torch.tensor([each.trained for each in statuses])
            predictions = self.validation.read([report and report.outputs for report in reports])
            result = coordinator.decide(round, reports, trained, rows, predictions, distances)
            assert result.decision is not None
            to_review = principal.rows_to_review(round) if self.validation.has_rows else None
            left_out, review = [*result.left_out, *result.absent], to_review is not None
            plan = MixPlan(None, left_out, [*result.resting], result.settled, result.pause, review)
            ps, bodies = map(self._rows_by_rank, (result.decision.p, result.decision.body))
            return [replace(plan, p=p, body=body) for p, body in zip(ps, bodies, strict=True)]

        with torch.no_grad(), torch.autocast(participant.flat.device.type, enabled=False):
            with watch("exchange"):
                published = participant.exchange.publish()
                distances = participant.exchange.distances() if principal.needs_distances else None
            with watch("probe"):
                if self.validation.has_rows:
                    rows = principal.rows(round) if coordinator and not changed else None
                    if principal.needs_heldout or participant.sends_whole_models:
                        outputs = self.validation.outputs(rows, published)
                    if status is not None and not changed and not participant.sends_whole_models:
                        participant.flat.bind()  # a forward pass may move them, as cuDNN's RNNs do
                if self._judged_at_sites and changed:
                    for _ in () if published else participant.exchange.visit():
                        pass
                elif self._judged_at_sites:
                    asking = (round, principal, self._residual, self._seed)
                    summaries = self.at_sites.summaries(*asking, published)
                report = participant.report(losses, outputs, summaries, pause)
            with watch("exchange"):
                gathered = self.group.gather((report, status))
            with watch("principal"):
                plan = self.group.scatter_from(decide)
            if isinstance(plan, list):
                raise CalledOff(plan)
            with watch("mix"):
                participant.form_aggregates(plan, principal, self._head)
            if plan.review:
                with watch("probe"):
                    after = self.validation.predictions(to_review)
                    if coordinator and to_review is not None and after is not None:
                        coordinator.review(round, to_review, after)
        broken = sorted(set(plan.left_out) - set(participant.absent))
        return result or RoundResult(broken, plan.settled, plan.pause)

    def gradient_weights(self, result: RoundResult) -> Tensor:
        """The hosted agents' weights in a common gradient: the mean of trusted rows of P."""
        parts = None
        if (decision := result.decision) is not None:
            assert decision.p is not None
            say = self.principal.setting.sizes.double()
            say = say if decision.trust is None else say * (decision.trust**2).clamp(min=1e-12)
            parts = (say @ decision.p / say.sum()).split(list(self.participant.layout.counts))
        return self.group.scatter(parts)

    def mix_with(self, p: Tensor | None) -> None:
        """Mix by the weights that rank 0 gives, without asking the principal."""
        self.participant.exchange.publish()
        absent = self.participant.absent
        if p is not None and absent:
            p = among_healthy(p, ~torch.isin(torch.arange(len(p)), torch.tensor(absent)))
        plan = MixPlan(self.group.scatter(self._rows_by_rank(p)), absent, [], False, False, False)
        self.participant.form_aggregates(plan, self.principal, self._head)

    def _rows_by_rank(self, p: Tensor | None) -> Sequence[Tensor | None]:
        spans = map(self.participant.exchange.aggregates_formed_by, range(self.group.size))
        return [None if p is None else p[span.start : span.stop] for span in spans]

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
