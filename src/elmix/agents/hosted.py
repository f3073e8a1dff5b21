"""The agents that one rank hosts."""

from collections.abc import Iterable, Sequence
from copy import deepcopy

import torch
from torch import Tensor

from elmix.agents.agent import Agent
from elmix.agents.gradients import Faults
from elmix.agents.loaders import batch_size_of
from elmix.agents.recipe import sized
from elmix.agents.schedule import Schedule
from elmix.agents.shared import SharedSteps
from elmix.agents.site_models import build_for_sites
from elmix.agents.stacked import Stacked
from elmix.config.components import is_built_in, takes_site
from elmix.config.schema import Config
from elmix.core.messages import message
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.core.serialization import Tree
from elmix.data.federation import Federation
from elmix.errors import InputError, at_site
from elmix.exchange.flat import FlatModels
from elmix.federation.sums import Sums
from elmix.models.building import build_model, survey
from elmix.tasks.guess.scoring import Scoring
from elmix.tasks.inference import evaluating, materialise
from elmix.tasks.loss import adapt_to_site
from elmix.tasks.rows import spread_sample
from elmix.tasks.work import layer_work

TRIAL_ROWS = 32


@message
class TrainingRows:
    """From each rank to every rank, once."""

    rows: list[int]  # of each of its sites
    batch_sizes: list[int]  # of those that have a DataLoader


class Agents:
    """There may be none, as on a dedicated principal. Then there is no `objective` either."""

    def __init__(self, config: Config, federation: Federation, sums: Sums, mixes: bool) -> None:
        """Collective. `mixes` is false for a principal that leaves every site to itself."""
        group = sums.group
        sites, device, self._group = federation.sites, group.compute_device, group
        loaders = [size for site in sites if (size := batch_size_of(site.train, None))]
        parts = group.all_gather(TrainingRows([len(site.train) for site in sites], loaders))
        self.sizes = [size for part in parts for size in part.rows]  # of all sites
        self.task = survey(config.model, federation.task, sites, group, alone=not mixes)
        self.config = agent = sized(config.agent, self.sizes, config.rounds, alone=not mixes)
        assert agent.shared_steps != "auto" and agent.batch_size != "auto"
        if agent.shared_steps and (agent.accumulate > 1 or agent.precision != "float32"):
            raise InputError(
                "agent.shared_steps takes one batch a step in float32: set it to 0, or leave out"
                " agent.accumulate and agent.precision"
            )
        self._seed, self._rounds = derive_seed(config.seed, "shared"), config.rounds
        self._steps = agent.shared_steps or agent.local_steps  # of the schedule, in a round
        self.local_steps = agent.local_steps if mixes else self._steps
        self.shares_gradients = mixes and agent.shared_steps > 0
        self._closing_steps = 0
        total = self._steps * config.rounds
        self._schedule = Schedule(agent.scheduler, agent.lr, total) if agent.scheduler else None

        seed_everything(derive_seed(config.seed, "model"), device)
        by_site = takes_site(config.model)
        models = build_for_sites(config, federation, device) if by_site else []
        first = federation.names[0]
        model = models[0] if models else build_model(config.model, self.task, first).to(device)
        # A user's model may have room for little more than a batch.
        fits = min((size for part in parts for size in part.batch_sizes), default=agent.batch_size)
        batch = None if is_built_in(config.model) else fits
        self._trial_rows = min(TRIAL_ROWS, 4 * (batch or TRIAL_ROWS))
        if sites:
            with at_site(sites[0].name):
                materialise(model, spread_sample(sites[0].train, self._trial_rows).x)
        else:
            materialise(model, torch.zeros(2, *federation.task.input_shape))
        train = {site.name: site.train for site in sites}
        sized_models = {
            s.name: (m, s.sized(self.task)) for s, m in zip(sites, models, strict=False)
        }
        self.scoring = Scoring.agree(config, model, train, self.task, group, fits, sized_models)
        self.task, self.custom_loss = self.scoring.task, self.scoring.loss
        if sites:
            with at_site(sites[0].name):
                self.objective = self.scoring.objective(model, sites[0].train)

        # Frozen parameters are the same for all agents, so they are held once.
        frozen = {id(p): p for p in model.parameters() if not p.requires_grad}
        models = (
            models or [model, *(deepcopy(model, dict(frozen)) for _ in sites[1:])][: len(sites)]
        )
        for site, own in zip(sites, models, strict=True):
            adapt_to_site(own, site.train)
        self.flat = FlatModels(models, agent.buffers == "mix", model, agent.local, by_site=by_site)
        self.members: list[Agent] = []
        for site, own in zip(sites, models, strict=True):
            objective = self.scoring.objective(own, site.train) if by_site else self.objective
            self.members.append(Agent(site, own, objective, agent, config.seed))
        self._frozen = {
            name for name, p in model.named_parameters(remove_duplicate=False) if id(p) in frozen
        }
        vectorize = agent.vectorize and bool(sites) and not (agent.shared_steps or by_site)
        self.stacked = Stacked.if_possible(self.members, self.flat) if vectorize else None
        self.shared: SharedSteps | None = None
        if agent.shared_steps:
            rows = agent.batch_size or max(self.sizes)
            epoch = sum(self.sizes) / len(self.sizes) / rows if mixes else 1.0
            self.shared = SharedSteps(self.members, self.flat, agent, epoch, mixes)

    def __len__(self) -> int:
        return len(self.members)

    def step_work(self) -> int:
        """The multiply-adds of the mean layer, in one call of the model in a training step."""
        if not self.members:  # a dedicated principal still runs the models on its own rows
            return int(self._trial_rows * layer_work(self.flat.template, lambda: None, 1))
        first, batches = self.members[0], [agent.order.size for agent in self.members]
        rows = min(len(first.site.train), self._trial_rows)
        together = self.stacked is not None or (self.shared is not None and self.shared.in_one_call)
        each = layer_work(first.model, lambda: self._trial_loss(first), rows)
        return int(each * (sum(batches) if together else max(batches)))

    def train(
        self,
        steps: int,
        proximal: float = 0.0,
        chosen: Tensor | None = None,
        round: int | None = None,
    ) -> Tensor:
        """Local steps of all agents, or of a mask of them. Returns mean losses, NaN for the rest.

        With no `round`, the steps come after the last one.
        """
        numbers, rates = self._numbers(chosen), self._rates(round, steps)
        losses = torch.full((len(self),), torch.nan, dtype=torch.float64, device=self.flat.device)
        if self.shared is not None and len(self):
            seed = derive_seed(self._seed, "apart", round or 0, self._closing_steps)
            losses[numbers] = self.shared.apart(numbers, steps, proximal, rates, seed)[numbers]
        elif self.stacked is not None and numbers:
            losses[numbers] = self.stacked.train(numbers, steps, proximal, rates)
            return losses
        else:
            for number in numbers:
                with at_site(self.members[number].site.name):
                    losses[number] = self.members[number].train(steps, proximal, rates)
        self._closing_steps += 0 if round else steps
        self.flat.bind()
        return losses

    def share(self, round: int, weights: Tensor, chosen: Tensor | None, faults: Faults) -> None:
        """Collective: the round's shared steps, with the hosted agents' `weights` in them."""
        assert self.shared is not None
        rates, seed = self._rates(round, self._steps), derive_seed(self._seed, round)
        numbers = self._numbers(chosen)
        self.shared.together(self._group, numbers, weights, self._steps, rates, seed, faults)
        self.flat.bind()

    def _numbers(self, chosen: Tensor | None) -> list[int]:
        return list(range(len(self))) if chosen is None else chosen.nonzero().flatten().tolist()

    def _rates(self, round: int | None, steps: int) -> list[float] | None:
        done = self._rounds if round is None else round - 1
        return self._schedule.factors(done * self._steps, steps) if self._schedule else None

    def trial_losses(self) -> Tensor:
        """Each agent's loss on a few of its training rows, on the CPU."""
        return torch.tensor(list(map(self._trial_loss, self.members)), dtype=torch.float64)

    def _trial_loss(self, agent: Agent) -> float:
        with at_site(agent.site.name), evaluating(agent.model) as buffers:
            rows = agent.placed(spread_sample(agent.site.train, self._trial_rows))
            return agent.objective.of(agent.model, rows, buffers).item()

    def recover(self, numbers: Iterable[int]) -> None:
        """Clear what mixing does not replace in agents that broke: momentum and local tensors."""
        for number in numbers:
            self.members[number].reset_optimizer()
            self.flat.reset_local(number)
            if self.shared:
                self.shared.reset_agent(number)

    def model_state(self, number: int) -> Tree:
        return {
            name: value.clone() if isinstance(value, Tensor) else deepcopy(value)
            for name, value in self.members[number].model.state_dict().items()
            if name not in self._frozen
        }

    def snapshot(self) -> list[Tree]:
        """A copy of each agent's whole state, from which training continues bit for bit."""
        return [
            {
                "model": self.model_state(number),
                "optimizer": self.shared.agent_state(number)
                if self.shared
                else deepcopy(agent.optimizer.state_dict()),
                "steps_taken": agent.steps_taken,
                "lr": agent.config.lr,
            }
            | ({"scaler": agent.scaler.state_dict()} if agent.scaler else {})
            for number, agent in enumerate(self.members)
        ]

    def restore(self, states: Sequence[Tree | None]) -> None:
        """Return each agent to its state in a snapshot. None leaves an agent as it is."""
        for number, (agent, state) in enumerate(zip(self.members, states, strict=True)):
            if state is not None:
                agent.model.load_state_dict(state["model"], strict=False)
                agent.steps_taken = state["steps_taken"]
                if agent.scaler:
                    agent.scaler.load_state_dict(state["scaler"])
                if self.shared:
                    self.shared.restore_agent(number, state["optimizer"])
                else:
                    agent.restore_optimizer(deepcopy(state["optimizer"]), state.get("lr"))
