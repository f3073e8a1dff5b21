"""The hosted agents' gradients, in flat blocks: each agent's own, or their weighted sum."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from itertools import accumulate, islice
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.flat_optimizer import FlatOptimizer
from elmix.core.heartbeat import heartbeat
from elmix.core.randomness import seed_everything, seed_torch
from elmix.core.seeds import derive_seed
from elmix.errors import at_site
from elmix.exchange.flat import FlatModels
from elmix.tasks.loss import has_own_loss, own_loss
from elmix.tasks.rows import TensorRows, concatenate

# By hosted agent: a function that spoils its update in place.
Faults = Mapping[int, Callable[[Tensor], object]]
# A site with no say in the common gradient still needs its local one, which is found with this
# weight and scaled back.
LEAST_WEIGHT = 1e-9
# Parameters in one call, when each agent has its own. The backward pass takes several times that.
AT_ONCE = 2**22


@dataclass(frozen=True)
class Pass:
    """Whose gradients to take, and where to put them."""

    numbers: list[int]  # the hosted agents that train
    shared: FlatOptimizer  # one common model, or each agent's own
    local: FlatOptimizer | None = None  # None leaves the local parameters alone
    weights: Tensor | None = None  # (hosted agents,) in the sum that a common model gets
    faults: Faults = field(default_factory=dict)
    batches: Sequence[int] | None = None  # of each hosted agent in one step, if not one

    @property
    def optimizers(self) -> list[FlatOptimizer]:
        return [self.shared, self.local] if self.local else [self.shared]


class Gradients:
    """A model with its own loss takes all agents in one call. Any other takes them in turn."""

    def __init__(self, agents: Sequence[Agent], flat: FlatModels) -> None:
        self._agents, self._flat = agents, flat
        self._rows: TensorRows | None = None
        in_memory = [agent.rows for agent in agents if isinstance(agent.rows, TensorRows)]
        alike = len({agent.order.size for agent in agents}) == 1 and len(in_memory) == len(agents)
        if alike and agents[0].uses_own_loss and agents[0].config.vectorize:
            self._rows = concatenate(in_memory)
            self._offsets = np.cumsum([0, *map(len, in_memory)])[:-1]
        self.in_one_call = self._rows is not None

    def steps(self, work: Pass, steps: int, seed: int) -> Iterator[Tensor]:
        """Before each yield, the gradients of the next batch are in place. Yields the losses."""
        counts = work.batches or [1] * len(self._agents)
        together = [n for n in work.numbers if self._rows is not None and n not in work.faults]
        apart = sorted({*work.numbers} - {*together})
        batches = {n: iter(self._agents[n].batches(steps * counts[n])) for n in apart}
        if together:
            orders = [
                agent.order.take(agent.steps_taken, steps * count).reshape(steps, count, -1) + first
                for agent, count, first in zip(self._agents, counts, self._offsets, strict=True)
            ]
            indices = torch.from_numpy(np.concatenate(orders, 1)).to(self._flat.device)
            self._counts = counts
            shares = torch.zeros(len(self._agents), device=self._flat.device)
            weights = shares + 1 if work.weights is None else work.weights.to(shares)
            shares[together] = weights[together].clamp(min=LEAST_WEIGHT)
            state = self._flat.all_views()
            for part in work.optimizers:
                state |= part.leaves
        for number in work.numbers:
            self._agents[number].model.train()
            self._agents[number].steps_taken += steps * counts[number]
        self._flat.template.train()
        for step in range(steps):
            if together:
                losses = self._of_all(work, state, indices[step], shares, derive_seed(seed, step))
            else:
                losses = torch.zeros(len(self._agents), device=self._flat.device)
                torch._foreach_zero_([each for part in work.optimizers for each in part.gradients])
            for number in apart:
                agent = self._agents[number]
                name = [] if has_own_loss(agent.model) else [agent.site.name]
                seed_everything(derive_seed(seed, step, *name), self._flat.device)
                with at_site(agent.site.name):
                    losses[number] = self._of_one(
                        work, number, [*islice(batches[number], counts[number])]
                    )
            heartbeat.beat()
            yield losses

    def _of_all(
        self, work: Pass, state: dict[str, Tensor], rows: Tensor, shares: Tensor, seed: int
    ) -> Tensor:
        assert self._rows is not None
        # One stream for all agents, so that it cannot matter which rank or call takes which.
        seed_torch(seed, self._flat.device)
        batch = self._rows.map(lambda v: v.index_select(0, rows.flatten()).unflatten(0, rows.shape))
        wanted = {name: each for part in work.optimizers for name, each in part.gradient_of.items()}
        some = max(AT_ONCE // self._flat.size, 1) if work.shared.by_agent else len(rows)
        common = set() if work.shared.by_agent else work.shared.leaves.keys()
        if some >= len(rows):
            losses = self._differentiate(batch, state, common, shares, self._counts, wanted)
        else:
            losses, ends = torch.zeros_like(shares), [0, *accumulate(self._counts)]
            some = max(some * len(shares) // len(rows), 1)
            for start in range(0, len(shares), some):
                cut = itemgetter(slice(start, start + some))
                part = batch.map(
                    itemgetter(slice(ends[start], ends[min(start + some, len(shares))]))
                )
                own, into = ({name: cut(t) for name, t in d.items()} for d in (state, wanted))
                own |= {name: own[name].detach().requires_grad_() for name in wanted}
                seed_torch(seed, self._flat.device)
                cut(losses).copy_(
                    self._differentiate(part, own, common, cut(shares), cut(self._counts), into)
                )
                heartbeat.beat()
        if work.local and not work.shared.by_agent:
            torch._foreach_div_(
                work.local.gradients,
                [shares.clamp(min=LEAST_WEIGHT)[:, None]] * len(work.local.gradients),
            )
        return losses

    def _differentiate(
        self,
        batch: TensorRows,
        state: dict[str, Tensor],
        common: Set[str],
        shares: Tensor,
        counts: Sequence[int],
        into: dict[str, Tensor],
    ) -> Tensor:
        with torch.enable_grad():
            if len(batch) == len(counts):
                losses = own_loss(self._flat.template, batch, state)
            else:  # each batch takes its owner's tensors, and an agent's loss is their mean
                repeats = torch.tensor(counts)
                owners = torch.repeat_interleave(repeats).to(shares.device)
                own = {name: state[name].index_select(0, owners) for name in state.keys() - common}
                each = own_loss(self._flat.template, batch, state | own)
                losses = torch.zeros_like(shares).index_add(0, owners, each) / repeats.to(shares)
            leaves = [state[name] for name in into]
            found = torch.autograd.grad(losses, leaves, shares, materialize_grads=True)
        torch._foreach_copy_(list(into.values()), found)
        return losses.detach()

    def _of_one(self, work: Pass, number: int, batches: list[TensorRows]) -> Tensor:
        model, shared = self._agents[number].model, work.shared
        if not shared.by_agent:
            for block, common in zip(self._flat.trained, shared.values, strict=True):
                block.values[number] = common
        with torch.enable_grad():
            (loss := torch.stack([*map(self._agents[number].loss, batches)]).mean()).backward()
        found = {
            name: p.grad.to_dense() for name, p in model.named_parameters() if p.grad is not None
        }
        model.zero_grad()
        for part in work.optimizers:
            if part.by_agent:
                for name in found.keys() & part.gradient_of.keys():
                    part.gradient_of[name][number] = found[name]
        if work.weights is not None:
            sent = {name: found[name] for name in shared.gradient_of if name in found}
            if spoil := work.faults.get(number):
                for gradient in sent.values():
                    spoil(gradient)
            finite = torch.stack([gradient.isfinite().all() for gradient in sent.values()]).all()
            weight = work.weights[number].item()
            for name, gradient in sent.items():
                shared.gradient_of[name].add_(gradient.where(finite, 0), alpha=weight)
        return loss.detach()
