"""The five numbers by which a principal that sees no model judges a site. Each is found at home."""

import torch
from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.core.heartbeat import heartbeat
from elmix.exchange.predictor import Predictor
from elmix.principals.heldout.by_scores import JUDGED_ROWS, SCORES
from elmix.tasks.outputs import OutputAdapter, model_inputs
from elmix.tasks.rows import TensorRows, concatenate, spread_sample

FEWEST_ROWS = 5  # that a score may cover
SHUFFLES = 32


class SiteScorer:
    def __init__(self, agents: Agents) -> None:
        self._agents, reading = agents, agents.task.reading
        self._predictor = Predictor(agents.flat, reading)
        self._rows = {
            number: spread_sample(rows, JUDGED_ROWS)
            for number, agent in enumerate(agents.members)
            if (rows := agent.site.heldout) and len(rows) >= FEWEST_ROWS
            if agent.objective.adapter.fits and not reading.large
        }

    @torch.no_grad()
    def scores(self, descents: Tensor) -> list[dict[str, Tensor]]:
        """For each hosted site. Without enough held-out rows, all but the descent are NaN."""
        values = torch.full((len(descents), len(SCORES)), torch.nan, dtype=torch.float64)
        values[:, 0] = descents.cpu()
        own = self._outputs()
        with self._agents.flat.without_local():
            common = self._outputs()
        for number, rows in self._rows.items():
            adapter = self._agents.members[number].objective.adapter
            values[number, 1:] = _held_out_scores(adapter, common[number], own[number], rows)
            heartbeat.beat()
        return [dict(zip(SCORES, site, strict=True)) for site in values]

    def _outputs(self) -> dict[int, Tensor]:
        agents, task = self._agents, self._agents.task
        if not (self._rows and agents.steps.in_one_call):
            return {
                number: task.outputs_of(agents.members[number].model, model_inputs(rows, task))
                for number, rows in self._rows.items()
            }
        joined = concatenate(list(self._rows.values()))
        counts = [len(self._rows.get(number, ())) for number in range(len(agents))]
        places = torch.arange(len(joined)).split(counts)
        outputs = self._predictor.on_own_rows(model_inputs(joined, task), places, None)
        return {number: outputs[number] for number in self._rows}


def _held_out_scores(
    adapter: OutputAdapter, common: Tensor, own: Tensor, rows: TensorRows
) -> Tensor:
    family, targets = adapter.task.family, adapter.targets(rows.y)
    common, own = (adapter.predictions(outputs).cpu() for outputs in (common, own))
    generator = torch.Generator().manual_seed(0)
    orders = torch.rand(SHUFFLES, len(rows), generator=generator).argsort(1)
    orders = torch.cat([torch.arange(len(rows)), orders.flatten()])

    def correlation(predictions: Tensor) -> Tensor:
        """How much shuffling the targets adds to the loss. For squared errors it is Pearson's r."""
        losses = family.losses(torch.cat([predictions] * (SHUFFLES + 1)), targets[orders])
        matched, shuffled = losses.double().view(-1, len(rows)).mean(1).split([1, SHUFFLES])
        spread = shuffled.std() * len(rows) ** 0.5
        # A constant target, or a constant prediction, says nothing either way.
        says = spread > 1e-6 * shuffled.mean()
        return ((shuffled.mean() - matched[0]) / spread).where(says, torch.nan)

    residuals = family.residuals(own, targets)
    size = residuals.square().mean().sqrt()
    mean = torch.zeros_like(size) if family.categorical else residuals.mean() / size
    return torch.stack([correlation(common), correlation(own), mean, residuals.var()])
