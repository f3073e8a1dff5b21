"""The agents that one rank hosts."""

from collections.abc import Iterable, Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from elmix.agents.agent import Agent
from elmix.agents.stacked import Stacked
from elmix.config.components import build_function
from elmix.config.schema import Config
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.core.serialization import Tree
from elmix.data.federation import Federation
from elmix.errors import at_site
from elmix.exchange.flat import FlatModels
from elmix.models.building import build_model
from elmix.tasks.inference import call, evaluating, first_parameter, prepare
from elmix.tasks.loss import Objective
from elmix.tasks.outputs import OutputAdapter
from elmix.tasks.rows import Inputs, spread_sample

TRIAL_ROWS = 32


class Agents:
    """There may be none, as on a dedicated principal. Then there is no `objective` either."""

    def __init__(self, config: Config, federation: Federation, device: torch.device) -> None:
        sites = federation.sites
        seed_everything(derive_seed(config.seed, "model"), device)
        model = build_model(config.model, federation.task).to(device)
        loss = config.agent.loss and build_function("agent.loss", config.agent.loss)
        if isinstance(loss, nn.Module):
            loss.to(device)
        self.custom_loss = loss or None
        if sites:
            with at_site(sites[0].name):
                trial = spread_sample(sites[0].train, TRIAL_ROWS)
                _materialise(model, trial.x)
                adapter = OutputAdapter.of(model, trial, federation.task)
            if not loss:
                adapter.require_fit(federation.task.outputs)
            self.objective = Objective(adapter, self.custom_loss)
        else:
            _materialise(model, torch.zeros(2, *federation.task.input_shape))

        # Frozen parameters are the same for all agents, so they are held once.
        frozen = {id(p): p for p in model.parameters() if not p.requires_grad}
        models = [model, *(deepcopy(model, dict(frozen)) for _ in sites[1:])][: len(sites)]
        self.flat = FlatModels(models, config.agent.buffers == "mix", template=model)
        self.members = [
            Agent(site, model, self.objective, config.agent, config.seed)
            for site, model in zip(sites, models, strict=True)
        ]
        self._frozen = {
            name for name, p in model.named_parameters(remove_duplicate=False) if id(p) in frozen
        }
        vectorize = config.agent.vectorize and bool(sites)
        self.stacked = Stacked.if_possible(self.members, self.flat) if vectorize else None

    def __len__(self) -> int:
        return len(self.members)

    def train(self, steps: int, proximal: float = 0.0, chosen: Tensor | None = None) -> Tensor:
        """Local steps of all agents, or of a mask of them. Returns mean losses, or else NaN."""
        numbers = list(range(len(self))) if chosen is None else chosen.nonzero().flatten().tolist()
        losses = torch.full((len(self),), torch.nan, dtype=torch.float64, device=self.flat.device)
        if self.stacked is not None and numbers:
            losses[numbers] = self.stacked.train(numbers, steps, proximal)
            return losses
        for number in numbers:
            with at_site(self.members[number].site.name):
                losses[number] = self.members[number].train(steps, proximal)
        self.flat.bind()
        return losses

    def trial_losses(self) -> Tensor:
        """Each agent's loss on a few of its training rows, on the CPU."""
        losses = []
        for agent in self.members:
            with at_site(agent.site.name), evaluating(agent.model) as buffers:
                rows = agent.placed(spread_sample(agent.site.train, TRIAL_ROWS))
                losses.append(self.objective(call(agent.model, rows.x, buffers), rows.y).item())
        return torch.tensor(losses, dtype=torch.float64)

    def recover(self, numbers: Iterable[int]) -> None:
        """Clear what mixing does not replace in agents that broke: momentum and local buffers."""
        for number in numbers:
            self.members[number].reset_optimizer()
            self.flat.reset_local_buffers(number)

    def snapshot(self) -> list[Tree]:
        """A copy of each agent's whole state, from which training continues bit for bit."""
        return [
            {
                "model": {
                    name: value.clone() if isinstance(value, Tensor) else deepcopy(value)
                    for name, value in agent.model.state_dict().items()
                    if name not in self._frozen
                },
                "optimizer": deepcopy(agent.optimizer.state_dict()),
                "steps_taken": agent.steps_taken,
            }
            for agent in self.members
        ]

    def restore(self, states: Sequence[Tree | None]) -> None:
        """Return each agent to its state in a snapshot. None leaves an agent as it is."""
        for agent, state in zip(self.members, states, strict=True):
            if state is not None:
                agent.model.load_state_dict(state["model"], strict=False)
                agent.steps_taken = state["steps_taken"]
                agent.optimizer.load_state_dict(deepcopy(state["optimizer"]))


def _materialise(model: nn.Module, inputs: Inputs) -> None:
    """Lazy layers take their size from the first rows they see."""
    if any(nn.parameter.is_lazy(tensor) for tensor in (*model.parameters(), *model.buffers())):
        with torch.no_grad():
            call(model.eval(), prepare(inputs, first_parameter(model)))
        model.train()
