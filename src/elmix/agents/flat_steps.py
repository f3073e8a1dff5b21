"""Steps by optimisers over whole flat blocks: each agent's own model, or one common model."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.flat_optimizer import FlatOptimizer
from elmix.agents.gradients import Faults, Gradients, Pass
from elmix.agents.schedule import set_rate
from elmix.config.schema import AgentConfig
from elmix.core.serialization import Tree
from elmix.errors import InputError
from elmix.exchange.flat import Block, FlatModels
from elmix.federation.sums import Sums
from elmix.tasks.site_model import SiteModel

# Of the full rate. Local steps must stay visible to the principal when the schedule has run out.
LOCAL_RATE = 0.25
PROBE_STEP = 0.01  # in the norm of the parameters
PROBED_SHARE = 0.01  # of the parameters, from which a tensor is probed
CATCH_UP_STEPS = 100


class FlatSteps:
    """Each agent trains all of its own parameters."""

    batches: list[int] | None = None  # of each agent in a local step, if not one

    def __init__(
        self, agents: Sequence[Agent], flat: FlatModels, config: AgentConfig, epoch: float = 1.0
    ) -> None:
        """`epoch` is the number of steps that take a site through its rows."""
        if config.accumulate > 1 or config.precision != "float32":
            raise InputError(
                "agent.shared_steps takes one batch a step in float32: set it to 0, or leave out"
                " agent.accumulate and agent.precision"
            )
        self._agents, self._flat, self._config, self._epoch = agents, flat, config, epoch
        self._gradients = Gradients(agents, flat)
        self.in_one_call = self._gradients.in_one_call
        self._local = self._by_agent([block for block in flat.local_blocks if block.trained])
        self._shared = self._shared_optimizer()
        self._own = [part for part in (self._local, self._shared) if part.by_agent]

    def follow_rows(self) -> None:
        """For when the agents have other rows."""
        self._gradients = Gradients(self._agents, self._flat)

    @contextmanager
    def on_all_folds(self) -> Iterator[None]:
        """In this block no row is held out, and what held-out rows have set stays as it is."""
        models = cast(list[SiteModel], [self._flat.template, *self._flat.models])
        for model in models:
            model.cross_fit(False)
        try:
            with self._shared.holding(names := models[0].validated()), self._local.holding(names):
                yield
        finally:
            for model in models:
                model.cross_fit(True)

    def _shared_optimizer(self) -> FlatOptimizer:
        return self._by_agent(self._flat.trained)

    def _by_agent(self, blocks: list[Block]) -> FlatOptimizer:
        return FlatOptimizer(blocks, [block.values for block in blocks], self._config, self._epoch)

    def local_steps(
        self, numbers: list[int], steps: int, proximal: float, rates: list[float] | None, seed: int
    ) -> Tensor:
        work = Pass(numbers, self._shared, self._local, batches=self.batches)
        return self._descend(work, steps, proximal, rates, seed)

    def _descend(
        self, work: Pass, steps: int, proximal: float, rates: list[float] | None, seed: int
    ) -> Tensor:
        shared, resting = work.shared, self._others(work.numbers)
        anchors = [each.clone() for each in shared.values] if proximal else []
        total = torch.zeros(len(self._flat.models), dtype=torch.float64, device=self._flat.device)
        for step, losses in enumerate(self._gradients.steps(work, steps, seed)):
            for gradient, now, then in zip(shared.gradients, shared.values, anchors, strict=False):
                gradient.add_(now - then, alpha=proximal)
            for part in work.optimizers:
                set_rate(part.optimizer, rates, step)
                part.step(resting)
            total += losses
        return total[work.numbers] / steps

    def _others(self, numbers: list[int]) -> list[int]:
        return sorted(set(range(len(self._flat.models))) - set(numbers))

    def state(self, number: int) -> dict[str, Tree]:
        return {"optimizer": [part.state(number) for part in self._own]}

    def restore(self, number: int, state: dict[str, Tree]) -> None:
        for part, saved in zip(self._own, state["optimizer"], strict=True):
            part.restore(saved, number)

    def reset(self, number: int) -> None:
        for part in self._own:
            part.reset(number)


class CommonSteps(FlatSteps):
    """The shared parameters are one common model, with one optimiser that every rank keeps.

    Local Adam steps followed by averaging learn far less, because each site's moments fit only its
    own rows.
    """

    def _shared_optimizer(self) -> FlatOptimizer:
        values = [block.values.new_zeros(block.values.shape[1]) for block in self._flat.trained]
        return FlatOptimizer(self._flat.trained, values, self._config, self._epoch)

    @property
    def common(self) -> list[Tensor]:
        """The common model's values, for each trained block."""
        return self._shared.values

    def start(self, sums: Sums, agents: int) -> None:
        """Collective: the common model begins as the mean of all agents'."""
        for block, common in zip(self._flat.trained, self.common, strict=True):
            share = block.values.sum(0, keepdim=True, dtype=torch.float64) / agents
            common.copy_(sums.total("parameters", share.to(block.sum_dtype)))

    def probe(self, numbers: list[int], seed: int, faults: Faults) -> tuple[Tensor, Tensor]:
        """Each hosted agent's loss on its next batch, and how fast its update lowers that.

        The descent is relative to the loss, and comes from a small step each way along the update.
        It is negative if the update goes uphill. Both are NaN for an agent that rests.
        """
        self._hand_out()
        copies, taken = self._by_agent(self._flat.trained), [a.steps_taken for a in self._agents]

        def losses() -> Tensor:
            found = torch.full((len(taken),), torch.nan, device=self._flat.device).double()
            for each in self._gradients.steps(Pass(numbers, copies), 1, seed):
                found[numbers] = each.double()[numbers]
            for agent, count in zip(self._agents, taken, strict=True):
                agent.steps_taken = count
            return found

        if not numbers:
            nothing = torch.full((len(taken),), torch.nan, dtype=torch.float64)
            return nothing, nothing
        here, updates = losses(), [each.clone() for each in copies.gradients]
        for number, spoil in faults.items():
            for update in updates:
                spoil(update[number])
        finite = torch.stack([update.isfinite().all(1) for update in updates]).all(0)
        for block, update in zip(self._flat.trained, updates, strict=True):
            for (
                slot
            ) in block.slots:  # a small tensor may follow another loss, as a prior's width does
                if slot.shape.numel() < PROBED_SHARE * update.shape[1]:
                    slot.view(update).zero_()
        norms = torch.stack([update.float().norm(dim=1) for update in updates]).norm(dim=0)
        ends = []
        for length in (PROBE_STEP, -2 * PROBE_STEP):
            for values, update in zip(copies.values, updates, strict=True):
                values.addcdiv_(update, norms.clamp(min=1e-30)[:, None], value=length)
            ends.append(losses())
        self._hand_out()
        descents = (ends[0] - ends[1]) / (2 * PROBE_STEP * here.abs().clamp(min=1e-30))
        return here, descents.where(finite, torch.nan)

    def local_steps(
        self, numbers: list[int], steps: int, proximal: float, rates: list[float] | None, seed: int
    ) -> Tensor:
        """Where each agent would take the common model. Its local parameters stay."""
        copies = self._by_agent(self._flat.trained)
        copies.restore(self._shared.state())
        return self._descend(Pass(numbers, copies), steps, proximal, [LOCAL_RATE] * steps, seed)

    def shared_pass(
        self, numbers: list[int], weights: Tensor, batches: list[int], faults: Faults
    ) -> Pass:
        return Pass(numbers, self._shared, self._local, weights, faults, batches)

    def shared_steps(
        self, sums: Sums, work: Pass, steps: int, rates: list[float] | None, seed: int
    ) -> None:
        """Collective: descend the weighted sum of all sites' gradients."""
        common, resting = self._shared, self._others(work.numbers)
        for step, _ in enumerate(self._gradients.steps(work, steps, seed)):
            for gradient in common.gradients:
                gradient.copy_(sums.total("gradient", gradient[None]))
            for part in work.optimizers:
                set_rate(part.optimizer, rates, step)
            common.step()
            if self._agents:  # even if all rest, so that every rank counts the same steps
                self._local.step(resting)
        self._hand_out()

    def catch_up(self, numbers: list[int], common: Sequence[Tensor], seed: int) -> None:
        """These agents take the `common` values, and fit their local parameters to them at home."""
        if not numbers:
            return
        for block, values in zip(self._flat.trained, common, strict=True):
            block.values[numbers] = values.to(block.values)
        self._flat.bind()
        local = self._by_agent([block for block in self._flat.local_blocks if block.trained])
        if not local.values:
            return
        local.anchor, resting = self._local.anchor, self._others(numbers)
        work = Pass(numbers, self._by_agent(self._flat.trained), local)
        rates = [1 - step / CATCH_UP_STEPS for step in range(CATCH_UP_STEPS)]
        for step, _ in enumerate(self._gradients.steps(work, CATCH_UP_STEPS, seed)):
            set_rate(local.optimizer, rates, step)
            local.step(resting)

    def anchor(self, shared: float, local: Tensor) -> None:
        """From now on, draw the parameters to their present values. `local` has each agent's."""
        own = local.to(self._flat.device)[:, None]
        for part, strength in ((self._shared, shared), (self._local, own)):
            part.anchor = [each.clone() for each in part.values], strength

    def _hand_out(self) -> None:
        for block, values in zip(self._flat.trained, self.common, strict=True):
            block.values[:] = values
        self._flat.bind()

    def common_state(self) -> Tree:
        common = self._shared
        return {"values": [each.clone() for each in common.values], "optimizer": common.state()}

    def restore_common(self, state: Tree) -> None:
        torch._foreach_copy_(self._shared.values, state["values"])
        self._shared.restore(state["optimizer"])
