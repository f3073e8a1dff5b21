"""Steps 2 to 4 of a round, which join the two halves: agents report, rank 0 decides, agents mix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from elmix.config.schema import KernelConfig, StopConfig
from elmix.core.stopwatch import Stopwatch
from elmix.errors import InputError
from elmix.mixing.coordinator import Coordinator, RoundResult, join
from elmix.mixing.health import HealthCheck
from elmix.mixing.messages import AgentStart, MixPlan
from elmix.mixing.participant import Participant
from elmix.mixing.validation import Validation
from elmix.principals.base import Principal, Setting
from elmix.tasks.task import Score


class Mixing:
    """Every method is collective. Only rank 0 has a `coordinator`, and needs `side`."""

    def __init__(
        self,
        principal: Principal,
        participant: Participant,
        validation: Validation,
        start: AgentStart,
        *,
        side: Tensor | None,
        kernel: KernelConfig,
        residual: Score | None,
        seed: int,
        stop: StopConfig | None = None,
    ) -> None:
        self.principal, self.participant, self.validation = principal, participant, validation
        self.group = group = participant.group
        self.coordinator: Coordinator | None = None
        starts: list[AgentStart] = group.gather(start)

        def start_coordinator() -> list[None]:
            sizes = torch.tensor([size for each in starts for size in each.sizes])
            principal.start(self._setting(sizes, side, kernel, residual, seed))
            norm = participant.flat.norms()[0, 0].item()
            health = HealthCheck(norm, join([each.losses for each in starts]), norm)
            self.coordinator = Coordinator(principal, health, participant.flat.sample_weights, stop)
            return [None] * group.size

        group.scatter_from(start_coordinator)

    def mix(
        self,
        round: int,
        losses: Tensor | None = None,
        pause: bool = False,
        watch: Stopwatch | None = None,
    ) -> RoundResult:
        """Replace each hosted model with its aggregate.

        No model changes before every rank has its plan, so `Diverged` or an error in the
        principal's `decide` loses nothing. An error in its `review` comes after the mix. If a rank
        is lost while `sharded` mixes, some slices of a model are mixed and the others are not.
        """
        watch = watch or Stopwatch()
        principal, participant, coordinator = self.principal, self.participant, self.coordinator
        result = rows = to_review = outputs = None

        def decide() -> list[MixPlan]:
            nonlocal result, to_review
            assert coordinator is not None
            predictions = self.validation.read([report.outputs for report in reports])
            result = coordinator.decide(round, reports, rows, predictions, distances)
            to_review = principal.rows_to_review(round)
            assert result.decision is not None
            return [
                MixPlan(p, result.left_out, result.settled, result.pause, to_review is not None)
                for p in self._rows_by_rank(result.decision.p)
            ]

        with torch.no_grad(), torch.autocast(participant.flat.device.type, enabled=False):
            with watch("exchange"):
                published = participant.exchange.publish()
                distances = participant.exchange.distances() if principal.needs_distances else None
            with watch("probe"):
                rows = principal.rows(round) if coordinator else None
                if principal.needs_heldout or participant.sends_whole_models:
                    outputs = self.validation.outputs(rows, published)
                report = participant.report(losses, outputs, pause)
            with watch("exchange"):
                reports = self.group.gather(report)
            with watch("principal"):
                plan = self.group.scatter_from(decide)
            with watch("mix"):
                participant.form_aggregates(plan, principal)
            if plan.review:
                with watch("probe"):
                    after = self.validation.predictions(to_review)
                    if coordinator and to_review is not None and after is not None:
                        coordinator.review(round, to_review, after)
        return result or RoundResult(plan.left_out, plan.settled, plan.pause)

    def mix_with(self, p: Tensor | None) -> None:
        """Mix by the weights that rank 0 gives, without asking the principal."""
        self.participant.exchange.publish()
        plan = MixPlan(self.group.scatter(self._rows_by_rank(p)), [], False, False, False)
        self.participant.form_aggregates(plan, self.principal)

    def _rows_by_rank(self, p: Tensor | None) -> Sequence[Tensor | None]:
        spans = map(self.participant.exchange.aggregates_formed_by, range(self.group.size))
        return [None if p is None else p[span.start : span.stop] for span in spans]

    def _setting(
        self,
        sizes: Tensor,
        side: Tensor | None,
        kernel: KernelConfig,
        residual: Score | None,
        seed: int,
    ) -> Setting:
        task, heldout, adapter = (
            self.validation.task,
            self.validation.heldout,
            self.validation.adapter,
        )
        if heldout is None or adapter is None:
            if self.principal.needs_heldout:
                raise InputError(
                    f"the {type(self.principal).__name__.lower()} principal needs held-out rows,"
                    " and there are none: set data.heldout_share or data.heldout, or give Mixer"
                    " `heldout`"
                )
            return Setting(sizes, side, kernel, task, task.residuals, None, None, seed)
        targets = adapter.targets(heldout.rows.y)
        if residual is None and self.principal.needs_heldout:
            adapter.require_fit(int(targets.max()) + 1)
        residual = adapter.residual(residual)
        return Setting(sizes, side, kernel, task, residual, targets, heldout.sites, seed)
