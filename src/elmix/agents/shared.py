"""`agent.shared_steps`: all sites descend one averaged gradient, with one optimiser between them.

Local Adam steps followed by averaging learn far less, because each site's moments fit only its own
rows. So the agents follow a common model, and their local steps only show the principal where each
site would go from there.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.flat_optimizer import FlatOptimizer
from elmix.agents.gradients import Faults, Gradients, Work
from elmix.agents.schedule import set_rate
from elmix.config.schema import AgentConfig
from elmix.core.serialization import Tree
from elmix.distributed.group import Group
from elmix.exchange.flat import FlatModels

# Of the full rate. Local steps must stay visible to the principal when the schedule has run out.
LOCAL_RATE = 0.25


class SharedSteps:
    """If the principal never mixes there is no common model, and local steps are all there is."""

    def __init__(
        self,
        agents: Sequence[Agent],
        flat: FlatModels,
        config: AgentConfig,
        epoch: float,
        mixes: bool,
    ) -> None:
        self._flat, self._config, self._epoch = flat, config, epoch
        self._gradients = Gradients(agents, flat)
        self.in_one_call = self._gradients.in_one_call
        blocks = [block for block in flat.local_blocks if block.trained]
        self._local = FlatOptimizer(blocks, [block.values for block in blocks], config, epoch)
        rows = [block.values for block in flat.trained]
        values = [each.new_zeros(each.shape[1]) for each in rows] if mixes else rows
        self._mixed = FlatOptimizer(flat.trained, values, config, epoch)
        self._by_agent = [part for part in (self._local, self._mixed) if part.by_agent]

    def start(self, group: Group, agents: int) -> None:
        """Collective: the common model begins as the mean of all agents'."""
        for block, common in zip(self._flat.trained, self._mixed.values, strict=True):
            if not self._mixed.by_agent:
                total = block.values.sum(0, dtype=torch.float64)
                common.copy_(_sum_over_ranks(total, group) / agents)

    def apart(
        self, numbers: list[int], steps: int, proximal: float, rates: list[float] | None, seed: int
    ) -> Tensor:
        """Local steps. Returns each hosted agent's mean loss."""
        mixed, local = self._mixed, self._local if self._mixed.by_agent else None
        if local is None:
            rows = [block.values for block in self._flat.trained]
            mixed = FlatOptimizer(self._flat.trained, rows, self._config, self._epoch)
            mixed.restore(self._mixed.state())
            rates = [LOCAL_RATE] * steps
        everyone = torch.ones(len(self._flat.models))
        resting = sorted(set(range(len(everyone))) - set(numbers))
        anchors = [each.clone() for each in mixed.values] if proximal else []
        total = torch.zeros(len(everyone), dtype=torch.float64, device=self._flat.device)
        work = Work(numbers, mixed, local, everyone, {})
        for step, losses in enumerate(self._gradients.steps(work, steps, seed)):
            for gradient, now, anchor in zip(mixed.gradients, mixed.values, anchors, strict=False):
                gradient.add_(now - anchor, alpha=proximal)
            for part in filter(None, (mixed, local)):
                set_rate(part.optimizer, rates, step)
                part.step(resting)
            total += losses
        return total / steps

    def together(
        self,
        group: Group,
        numbers: list[int],
        weights: Tensor,
        steps: int,
        rates: list[float] | None,
        seed: int,
        faults: Faults,
    ) -> None:
        """Collective: step the common model, and then give it to every hosted agent."""
        common, resting = self._mixed, sorted(set(range(len(weights))) - set(numbers))
        work = Work(numbers, common, self._local, weights, faults)
        for step, _ in enumerate(self._gradients.steps(work, steps, seed)):
            for gradient in common.gradients:
                gradient.copy_(_sum_over_ranks(gradient, group))
            set_rate(common.optimizer, rates, step)
            set_rate(self._local.optimizer, rates, step)
            common.step()
            if len(weights):  # even if all rest, so that every rank counts the same steps
                self._local.step(resting)
        for block, values in zip(self._flat.trained, common.values, strict=True):
            block.values[:] = values

    def common_state(self) -> Tree:
        """The same on every rank."""
        if self._mixed.by_agent:
            return None
        return {"values": [v.clone() for v in self._mixed.values], "optimizer": self._mixed.state()}

    def restore_common(self, state: Tree) -> None:
        if state is not None:
            torch._foreach_copy_(self._mixed.values, state["values"])
            self._mixed.restore(state["optimizer"])

    def agent_state(self, number: int) -> Tree:
        return [part.state(number) for part in self._by_agent]

    def restore_agent(self, number: int, state: Tree) -> None:
        for part, saved in zip(self._by_agent, state, strict=True):
            part.restore(saved, number)

    def reset_agent(self, number: int) -> None:
        for part in self._by_agent:
            part.reset(number)


def _sum_over_ranks(values: Tensor, group: Group) -> Tensor:
    """Every rank adds the same parts in the same order, and leaves out any that is not finite."""
    parts = values[None]
    if group.size > 1:
        parts = values.new_empty((group.size, len(values)), device=group.device)
        group.all_gather_into(parts, values.to(group.device))
    return parts.where(parts.sum(1, keepdim=True).isfinite(), 0).sum(0).to(values.device)
