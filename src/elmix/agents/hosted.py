"""The agents that one rank hosts."""

from collections.abc import Iterable, Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from elmix.agents.agent import Agent
from elmix.agents.loaders import batch_size_of
from elmix.agents.recipe import REFITTED_STEPS, sized
from elmix.agents.schedule import Schedule
from elmix.agents.site_models import build_for_sites
from elmix.agents.steps import Steps
from elmix.config.components import is_built_in, takes_site
from elmix.config.schema import Config
from elmix.core.messages import message
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.core.serialization import Tree
from elmix.data.federation import Federation
from elmix.errors import at_site
from elmix.exchange.flat import FlatModels, unmixed_state
from elmix.federation.agree import announce
from elmix.federation.sums import Sums
from elmix.models.building import build_model, with_blueprint
from elmix.tasks.guess.scoring import Scoring
from elmix.tasks.inference import evaluating, materialise
from elmix.tasks.loss import adapt_to_site
from elmix.tasks.rows import spread_sample
from elmix.tasks.work import layer_work

TRIAL_ROWS = 32


@message
class TrainingRows:
    """The site's number of training rows, and its batch size if it sets one."""

    rows: list[int]  # of each of its sites
    batch_sizes: list[int]  # of those that have a DataLoader


class Agents:
    """There may be none, as on a dedicated principal. Then there is no `objective` either."""

    steps: Steps  # which the algorithm chooses

    def __init__(self, config: Config, federation: Federation, sums: Sums, alone: bool) -> None:
        """Collective. Sites that train `alone` get a model and a recipe that suit that."""
        group = sums.group
        sites, device = federation.sites, group.compute_device
        loaders = [size for site in sites if (size := batch_size_of(site.train, None))]
        parts = announce(group, TrainingRows([len(site.train) for site in sites], loaders))
        self.sizes = [size for part in parts for size in part.rows]  # of all sites
        self.task = with_blueprint(config.model, federation, sums, self.sizes, alone)
        usual = REFITTED_STEPS if federation.refits and not alone else None
        self.config = agent = sized(config.agent, self.sizes, config.rounds, alone, usual)
        assert agent.shared_steps != "auto" and agent.batch_size != "auto"
        self._seed, self._rounds = derive_seed(config.seed, "shared"), config.rounds
        self.round_steps = agent.shared_steps or agent.local_steps  # of the schedule
        self._closing_steps = 0
        total = self.round_steps * config.rounds
        self._schedule = Schedule(agent.scheduler, agent.lr, total) if agent.scheduler else None

        seed_everything(derive_seed(config.seed, "model"), device)
        by_site = takes_site(config.model)
        models = build_for_sites(config, federation, device) if by_site else []
        first = federation.names[0]
        model = models[0] if models else build_model(config.model, self.task, first).to(device)
        # A user's model may have room for little more than a batch.
        loaders = [size for part in parts for size in part.batch_sizes]
        self.loader_batch = min(loaders, default=None)
        fits = self.loader_batch or agent.batch_size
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
        # For the common model: what stays at a site, before any site has had a say in it.
        self.as_built = (
            None
            if by_site or not sums.totals_only
            else unmixed_state(model, agent.buffers == "mix", agent.local)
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

    def __len__(self) -> int:
        return len(self.members)

    def step_work(self) -> int:
        """The multiply-adds of the mean layer, in one call of the model in a training step."""
        if not self.members:  # a dedicated principal still runs the models on its own rows
            return int(self._trial_rows * layer_work(self.flat.template, lambda: None, 1))
        first, batches = self.members[0], [agent.order.size for agent in self.members]
        rows = min(len(first.site.train), self._trial_rows)
        each = layer_work(first.model, lambda: self._trial_loss(first), rows)
        return int(each * (sum(batches) if self.steps.in_one_call else max(batches)))

    def train(
        self,
        steps: int,
        proximal: float = 0.0,
        numbers: list[int] | None = None,
        round: int | None = None,
    ) -> Tensor:
        """Local steps of all agents, or of some. Returns mean losses, and NaN for the rest.

        With no `round`, the steps come after the last one.
        """
        numbers = list(range(len(self))) if numbers is None else numbers
        rates, seed = (
            self.rates(round, steps),
            self.seed_of("apart", round or 0, self._closing_steps),
        )
        losses = torch.full((len(self),), torch.nan, dtype=torch.float64, device=self.flat.device)
        if len(self):
            losses[numbers] = self.steps.local_steps(numbers, steps, proximal, rates, seed)
        self._closing_steps += 0 if round else steps
        self.flat.bind()
        return losses

    def steps_of(self, round: int) -> int:
        """One round beyond the run's own is its refit, which goes through the schedule again."""
        return self.round_steps * (self._rounds if round > self._rounds else 1)

    def rates(self, round: int | None, steps: int) -> list[float] | None:
        """The schedule's factors for the first steps of a round."""
        done = self._rounds if round is None else (round - 1) % self._rounds
        return self._schedule.factors(done * self.round_steps, steps) if self._schedule else None

    def seed_of(self, *occasion: str | int) -> int:
        """The same on every rank."""
        return derive_seed(self._seed, *occasion)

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
            self.steps.reset(number)
            self.flat.reset_local(number)

    def model_state(self, number: int, copy: nn.Module | None = None) -> Tree:
        """Of the agent's model or of a `copy` of it, less the frozen parameters."""
        model = self.members[number].model if copy is None else copy
        return {
            name: value.clone() if isinstance(value, Tensor) else deepcopy(value)
            for name, value in model.state_dict().items()
            if name not in self._frozen
        }

    def snapshot(self) -> list[Tree]:
        """A copy of each agent's whole state, from which training continues bit for bit."""
        return [
            {"model": self.model_state(number), "steps_taken": agent.steps_taken}
            | {"lr": agent.config.lr, "round": agent.round, **self.steps.state(number)}
            for number, agent in enumerate(self.members)
        ]

    def restore(self, states: Sequence[Tree | None]) -> None:
        """Return each agent to its state in a snapshot. None leaves an agent as it is."""
        for number, (agent, state) in enumerate(zip(self.members, states, strict=True)):
            if state is not None:
                agent.model.load_state_dict(state["model"], strict=False)
                agent.steps_taken, agent.round = state["steps_taken"], state.get("round", 0)
                self.steps.restore(number, state)
