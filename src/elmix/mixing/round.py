"""Steps 2 to 4 of a round: the agents report, the principal decides, the agents mix."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from elmix.config.schema import StopConfig
from elmix.core.serialization import Tree
from elmix.core.stopwatch import Stopwatch
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import Diverged
from elmix.exchange.alike import start_alike
from elmix.exchange.all_gather import AllGather
from elmix.exchange.base import Rule
from elmix.exchange.flat import FlatModels
from elmix.exchange.sharded import Sharded
from elmix.mixing.briefing import Briefing
from elmix.mixing.convergence import Convergence
from elmix.mixing.health import HealthCheck
from elmix.mixing.validation import Prober, join
from elmix.principals.base import CoordinateRule, Decision, Evidence, Principal
from elmix.tasks.outputs import OutputAdapter

log = logging.getLogger(__name__)

EXCHANGES = {"all_gather": AllGather, "sharded": Sharded}


@dataclass(frozen=True)
class Orders:
    """What rank 0 tells a rank."""

    p: Tensor | None  # the rows that the rank needs
    left_out: list[int]
    settled: bool
    pause: bool
    review: bool


@dataclass(frozen=True)
class Findings:
    """What rank 0 learnt in a round."""

    decision: Decision
    losses: Tensor | None
    disagreement: float


class Mixing:
    """Every method but `state` and `restore` is collective."""

    def __init__(
        self,
        flat: FlatModels,
        group: Group,
        layout: Layout,
        principal: Principal,
        brief: Callable[[], Briefing],
        *,
        exchange: str,
        local_buffers: bool,
        sizes: Sequence[int],
        start_losses: Callable[[], Tensor] | None = None,
        stop: StopConfig | None = None,
    ) -> None:
        """`brief` is called on rank 0 only. `sizes` and `start_losses` are the hosted agents'."""
        self.flat, self.group, self.layout, self.principal = flat, group, layout, principal
        self.findings: Findings | None = None
        self.adapter: OutputAdapter | None = None
        self._to_review: Tensor | None = None
        self._stop = stop
        self._settling = Convergence()
        self._exchange = EXCHANGES[exchange](flat, group, layout)

        unlike = start_alike(flat, group)
        if unlike and group.is_principal:
            log.warning(
                'the frozen parameter "%s" differs between ranks and is not sent, so each agent'
                " evaluates its own model on the held-out inputs",
                unlike[0],
            )
        has_buffers = any(buffer.is_floating_point() for buffer in flat.models[0].buffers())
        # Rank 0 can only run another agent's model if it receives all that makes it differ.
        self.agents_evaluate = (
            exchange == "sharded" or bool(unlike) or (local_buffers and has_buffers)
        )
        parts = group.gather((list(sizes), start_losses().cpu() if start_losses else None))
        self.sizes = [size for part, _ in parts for size in part]
        start_norm = flat.norms()[0, 0].item()
        self.screen = HealthCheck(start_norm, join([losses for _, losses in parts]), start_norm)
        inputs = None

        def start_principal() -> list[None]:
            nonlocal inputs
            briefing = brief()
            self.adapter = briefing.start(principal, flat.models[0], torch.tensor(self.sizes))
            inputs = briefing.heldout.rows.x if briefing.heldout else None
            return [None] * group.size

        group.scatter_from(start_principal)
        self._prober = Prober(flat, group, layout, inputs, self.agents_evaluate)

    def mix(
        self,
        round: int,
        losses: Tensor | None = None,
        pause: bool = False,
        watch: Stopwatch | None = None,
    ) -> Orders:
        """Replace each hosted model with its aggregate. If this raises, no model has changed."""
        watch = watch or Stopwatch()
        with torch.no_grad(), torch.autocast(self.flat.device.type, enabled=False):
            with watch("exchange"):
                published = self._exchange.publish()
                distances = self._exchange.distances() if self.principal.needs_distances else None
            with watch("probe"):
                rows = self.principal.rows(round) if self.group.is_principal else None
                if self.principal.needs_heldout:
                    rows = self._prober.announce(rows)
                report = {
                    "outputs": self._prober.share(rows, published),
                    "norms": self.flat.norms().cpu(),
                    "sample": self.flat.sample().cpu(),
                    "losses": None if losses is None else losses.cpu(),
                    "pause": pause,
                }
            with watch("exchange"):
                reports = self.group.gather(report)
            with watch("principal"):
                message = self.group.scatter_from(
                    lambda: self._decide(round, reports, rows, distances)
                )
            orders = Orders(**message)
            with watch("mix"):
                self._exchange.mix(self._rule(orders.p, orders.left_out), orders.left_out)
            if orders.review:
                with watch("probe"):
                    self._review(round)
        return orders

    def mix_with(self, p: Tensor | None) -> None:
        """Mix by the weights that rank 0 gives, without asking the principal."""
        self._exchange.publish()
        rows = self.group.scatter(self._rows_by_rank(p))
        self._exchange.mix(self._rule(rows, left_out=[]), left_out=[])

    def predictions(self, rows: Tensor | None) -> Tensor | None:
        """On rank 0, (k, rows, outputs): the present models on the held-out rows named there."""
        published = None if self.agents_evaluate else self._exchange.publish()
        share = self._prober.share(self._prober.announce(rows), published)
        return self._read(join(self.group.gather(share)) if self.agents_evaluate else share)

    def own_predictions(self, rows: Sequence[Tensor]) -> list[Tensor | None]:
        """On rank 0, each present model on the rows listed there for it. Other ranks pass []."""
        published = None if self.agents_evaluate else self._exchange.publish()
        return [self._read(out) if len(out) else None for out in self._prober.own(rows, published)]

    @property
    def settled(self) -> bool:
        """On rank 0, whether the stop rule is met."""
        stop = self._stop
        return stop is not None and stop.tolerance > 0 and self._settling.rounds >= stop.patience

    def state(self) -> Tree:
        return {
            "principal": self.principal.state(),
            "settling": {
                "log_likelihood": self._settling.log_likelihood,
                "aggregates": self._settling.aggregates,
                "rounds": self._settling.rounds,
            },
            "usual_norm": self.screen.usual_norm,
        }

    def restore(self, state: Tree) -> None:
        self.principal.restore(state["principal"])
        saved = state["settling"]
        self._settling = Convergence(saved["log_likelihood"], saved["aggregates"], saved["rounds"])
        self.screen.usual_norm = state["usual_norm"]

    def _decide(
        self, round: int, reports: list[Any], rows: Tensor | None, distances: Tensor | None
    ) -> list[dict[str, Any]]:
        norms, sample = (torch.cat([part[key] for part in reports]) for key in ("norms", "sample"))
        losses = join([report["losses"] for report in reports])
        predictions = self._read(join([report["outputs"] for report in reports]))
        healthy = self.screen.healthy(norms, losses, predictions)
        if not healthy.any():
            raise Diverged(
                f"all agents diverged in round {round}: their parameters, losses or predictions"
                " are NaN, infinite or absurdly large. Lower the learning rate (agent.lr)"
            )
        left_out = (~healthy).nonzero().flatten().tolist()
        if left_out:
            for values in (sample, predictions, distances):
                if values is not None:
                    values[left_out] = 0
            if distances is not None:
                distances[:, left_out] = 0
        decision = self.principal.decide(Evidence(round, healthy, rows, predictions, distances))

        spread = sample[healthy] - sample[healthy].mean(0)
        disagreement = (spread.square().mean(0) * self.flat.sample_weights).sum().sqrt().item()
        self.findings = Findings(decision, losses, disagreement)
        if self._stop is not None:
            aggregates = torch.empty_like(sample)
            self._rule(decision.p, left_out)(sample, aggregates)
            self._settling.update(decision.log_likelihood, aggregates, self._stop.tolerance)
        self._to_review = self.principal.rows_to_review(round)
        pause = any(report["pause"] for report in reports)
        return [
            vars(Orders(p, left_out, self.settled, pause, self._to_review is not None))
            for p in self._rows_by_rank(decision.p)
        ]

    def _rows_by_rank(self, p: Tensor | None) -> list[Tensor | None]:
        spans = map(self._exchange.aggregates_formed_by, range(self.group.size))
        return [None if p is None else p[span.start : span.stop] for span in spans]

    def _rule(self, p: Tensor | None, left_out: list[int]) -> Rule:
        if isinstance(self.principal, CoordinateRule):
            combine = self.principal.combine
            kept = sorted(set(range(self.layout.agents)) - set(left_out))
            return lambda values, out: out.copy_(combine(values[kept] if left_out else values))
        assert p is not None
        # Weights this small change no sum, and as float32 denormals they slow it tenfold.
        weights = p.where(p > 1e-30, 0.0)
        cast: dict[tuple[torch.dtype, torch.device], Tensor] = {}

        def multiply(values: Tensor, out: Tensor) -> None:
            key = (values.dtype, values.device)
            if key not in cast:
                cast[key] = weights.to(values)
            torch.mm(cast[key], values, out=out)

        return multiply

    def _review(self, round: int) -> None:
        rows = self._to_review if self.group.is_principal else None
        predictions = self.predictions(rows)
        if predictions is not None:
            finite = predictions.flatten(1).isfinite().all(1)
            predictions[~finite] = 0
            if finite.any():
                self.principal.review(Evidence(round, finite, rows, predictions))

    def _read(self, outputs: Tensor | None) -> Tensor | None:
        if outputs is None or self.adapter is None:
            return None
        return self.adapter.predictions(outputs)
