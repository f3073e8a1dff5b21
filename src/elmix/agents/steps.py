"""How the hosted agents take local steps, and what their optimisers remember."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Protocol

import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.stacked import Stacked
from elmix.config.schema import AgentConfig
from elmix.core.serialization import Tree
from elmix.errors import at_site
from elmix.exchange.flat import FlatModels


class Steps(Protocol):
    in_one_call: bool  # one call of the model takes all agents' batches

    def local_steps(
        self, numbers: list[int], steps: int, proximal: float, rates: list[float] | None, seed: int
    ) -> Tensor:
        """Train the hosted agents of these numbers, and return each one's mean loss."""

    def state(self, number: int) -> dict[str, Tree]: ...

    def restore(self, number: int, state: dict[str, Tree]) -> None: ...

    def reset(self, number: int) -> None: ...


class OwnOptimizers:
    """Each agent has an ordinary optimiser. They step together with vmap if the model allows."""

    def __init__(self, agents: Sequence[Agent], flat: FlatModels, config: AgentConfig) -> None:
        self._agents, self._flat, self._device = agents, flat, flat.device
        for agent in agents:
            agent.reset_optimizer()
        vectorize = config.vectorize and bool(agents) and not flat.by_site
        self._stacked = Stacked.if_possible(agents, flat) if vectorize else None
        self.in_one_call = self._stacked is not None

    @contextmanager
    def on_split_off_rows(self) -> Iterator[None]:
        """In this block the agents train on their held-out rows too."""
        with ExitStack() as stack:
            for agent in self._agents:
                stack.enter_context(agent.on_split_off_rows())
            stack.callback(setattr, self, "_stacked", self._stacked)
            self._stacked = self._stacked and Stacked.if_possible(self._agents, self._flat)
            yield

    def local_steps(
        self, numbers: list[int], steps: int, proximal: float, rates: list[float] | None, seed: int
    ) -> Tensor:
        if not numbers:
            return torch.zeros(0, dtype=torch.float64, device=self._device)
        if self._stacked is not None:
            return self._stacked.train(numbers, steps, proximal, rates)
        losses = []
        for agent in (self._agents[number] for number in numbers):
            with at_site(agent.site.name):
                losses.append(agent.train(steps, proximal, rates))
        return torch.stack(losses)

    def state(self, number: int) -> dict[str, Tree]:
        agent = self._agents[number]
        scaler = {"scaler": agent.scaler.state_dict()} if agent.scaler else {}
        return {"optimizer": deepcopy(agent.optimizer.state_dict()), **scaler}

    def restore(self, number: int, state: dict[str, Tree]) -> None:
        agent = self._agents[number]
        agent.restore_optimizer(deepcopy(state["optimizer"]), state.get("lr"))
        if agent.scaler:
            agent.scaler.load_state_dict(state["scaler"])

    def reset(self, number: int) -> None:
        self._agents[number].reset_optimizer()
