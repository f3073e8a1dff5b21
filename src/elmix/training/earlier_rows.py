"""`init_weight`: a site's earlier model stands for the rows that it saw, which may be gone.

Training on the new rows is drawn to the earlier parameters θ₀, as to the centre of a prior. From
its result θ, a site then keeps θ₀ + s (θ − θ₀). With n new rows and N earlier ones, s = n / (n + N)
is about what training on both would give. But the relation may have changed, so s rises towards 1
as far as the out-of-fold rows clearly ask for: those of all sites together, and then the site's.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from elmix.algorithms.base import Algorithm
from elmix.algorithms.shared import SharedSteps
from elmix.core.heartbeat import heartbeat
from elmix.core.text import listing
from elmix.models.tabular import Tabular
from elmix.models.tabular.interpolation import between
from elmix.tasks.outputs import model_inputs
from elmix.tasks.rows import spread_sample

STRIDES = 0, 0.1, 0.25, 0.5, 0.75, 0.9, 1  # of the way from n / (n + N) to 1
JUDGED_ROWS = 2048  # of a site
CLEAR = 3.0  # standard errors
# One season's rows often show a clear gain too, and following them would forget the other seasons.
# So if the loss falls by the factor r, a new row counts as no more than r to this power.
POWER, POWER_IN_NATS = 3, 5


def earlier_rows(algorithm: Algorithm[Any]) -> "EarlierRows | None":
    """Collective. Only `model=tabular` counts its rows, and has out-of-fold ones."""
    config, is_tabular = algorithm.config, isinstance(algorithm.agents.flat.template, Tabular)
    applies = config.init_from is not None and config.init_weight and config.folds and is_tabular
    return EarlierRows(algorithm) if applies and isinstance(algorithm, SharedSteps) else None


class EarlierRows:
    def __init__(self, algorithm: SharedSteps) -> None:
        """Collective, once the sites have their earlier models."""
        self._agents, self._sums = agents, sums = algorithm.agents, algorithm.sums
        self._models = models = [cast(Tabular, agent.model) for agent in agents.members]
        self._template, steps = cast(Tabular, agents.flat.template), algorithm.steps
        rows = torch.tensor([len(agent.site.train) for agent in agents.members])
        earlier = torch.tensor([model.earlier_rows for model in models], dtype=torch.float64)
        all_rows = sum(agents.sizes)
        self._least_of_all = all_rows / (all_rows + sums.total("earlier rows", earlier).item())
        self._least = (rows / (rows + earlier)).where(earlier > 0, self._least_of_all).tolist()

        # A new site's earlier model is the common one, with its own parameters fitted to that.
        new = [number for number, model in enumerate(models) if not model.earlier_rows]
        steps.catch_up(new, steps.common, agents.seed_of("new sites"))
        precision = self._template.tuning.pace**2  # as of the model's own priors
        steps.anchor(precision / all_rows, precision / rows)
        self._starts = [_parameters(model) for model in models]
        self._common_start = agents.flat.views([each.cpu().clone() for each in steps.common])
        self._stride, self._strides = 0, [0] * len(agents)

    def choose(self) -> None:
        """Collective: how far each site will follow the new rows. The models stay as they are."""
        losses = [self._losses(number) for number in range(len(self._agents))]
        self._stride = 0
        # With a site absent, the total of a later resumed run would give that site's share.
        if not (self._sums.totals_only and self._sums.group.absent):
            self._stride = self._common_stride(losses)
        for number, (own, least) in enumerate(zip(losses, self._least, strict=True)):
            sums, scores = _evidence(own, self._stride)
            self._strides[number] = self._best(sums, scores, self._stride, least)

    def draw_back(self) -> None:
        for number, model in enumerate(self._models):
            self._move(number, _parameters(model), self._strides[number])

    def fallbacks(
        self, alone: Sequence[nn.Module | None], shares: Sequence[float]
    ) -> tuple[list[nn.Module | None], list[float]]:
        """What each site falls back on, and how far: its earlier own model, or the new one.

        The new one has seen only the new rows, so it gets no more than their share.
        """
        models, kept = list(alone), list(shares)
        for number, model in enumerate(self._models):
            if model.earlier_rows:
                stride, (own, before) = self._strides[number], model.earlier_fallback
                new = _share(self._least[number], stride)
                if before * (1 - new) > shares[number] * new:
                    models[number], kept[number] = own, before * (1 - STRIDES[stride])
                else:
                    kept[number] *= new
        return models, kept

    def common_drawn_back(self, trained: Mapping[str, Tensor]) -> dict[str, Tensor]:
        share = _share(self._least_of_all, self._stride)
        return between(self._template, self._common_start, trained, share)

    def warnings(self) -> list[str]:
        """Each rank names only its own sites."""
        own = zip(self._agents.members, self._models, self._strides, strict=True)
        changed = [agent.site.name for agent, model, stride in own if stride and model.earlier_rows]
        if not (self._stride or changed):
            return []
        where = "" if self._stride else f" at {listing(changed)}"
        return [
            f"The new rows{where} clearly differ from what the models of init_from had learnt, so"
            " they count for more than their number. If that is a passing change or a fault in the"
            " rows, keep the earlier models."
        ]

    def _common_stride(self, losses: list[Tensor]) -> int:
        """By Stouffer's test, with the scores cut off so that no one site can carry it."""
        shares = torch.zeros(len(losses), 2, len(STRIDES), dtype=torch.float64)
        for share, own in zip(shares, losses, strict=True):
            share.copy_(_evidence(own, 0))
        shares[:, 1].clamp_(-CLEAR, CLEAR)
        sums, scores = self._sums.total("losses on new rows", shares)
        return self._best(sums, scores / len(self._agents.sizes) ** 0.5, 0, self._least_of_all)

    def _best(self, losses: Tensor, scores: Tensor, usual: int, least: float) -> int:
        """The stride with the least loss, if a gain is clear, and as far as its size allows."""
        if not ((scores > CLEAR) & (losses < losses[usual])).any():
            return usual
        power = POWER_IN_NATS if self._agents.task.family.loss_in_nats else POWER
        most = least / (least + (1 - least) * (losses.min() / losses[0]).item() ** power)
        allowed = min(range(len(STRIDES)), key=lambda stride: abs(_share(least, stride) - most))
        return min(int(losses.argmin()), max(allowed, usual))

    def _losses(self, number: int) -> Tensor:
        """(strides, out-of-fold rows), in units that keep a site from outweighing the others."""
        agent, task = self._agents.members[number], self._agents.task
        assert agent.site.heldout is not None
        rows, adapter = spread_sample(agent.site.heldout, JUDGED_ROWS), agent.objective.adapter
        model = self._models[number]
        trained, found, (own, before) = _parameters(model), [], model.earlier_fallback
        for stride in range(len(STRIDES)):
            self._move(number, trained, stride)
            model.fall_back_on(own, before * (1 - STRIDES[stride]))
            outputs = task.outputs_of(model, model_inputs(rows, task))
            predictions = adapter.predictions(outputs).cpu()
            found.append(task.family.losses(predictions, adapter.targets(rows.y)).double())
            heartbeat.beat()
        model.fall_back_on(None, 0)
        _assign(model, trained)
        losses = torch.stack(found)
        return losses / losses[[0, -1]].mean().clamp(min=1e-30)

    def _move(self, number: int, trained: Mapping[str, Tensor], stride: int) -> None:
        model, share = self._models[number], _share(self._least[number], stride)
        _assign(model, between(model, self._starts[number], trained, share))


def _parameters(model: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in model.named_parameters()}


def _assign(model: nn.Module, values: Mapping[str, Tensor]) -> None:
    for name, value in values.items():
        model.get_parameter(name).detach().copy_(value)


def _share(least: float, stride: int) -> float:
    return least + (1 - least) * STRIDES[stride]


def _evidence(losses: Tensor, usual: int) -> Tensor:
    """(2, strides): each one's summed loss, and a z-score for its gain on the `usual` stride."""
    # Losses have a long tail, which would hide even a vast gain on a few dozen rows.
    tamed = (losses[usual] - losses) / (losses[usual] + losses + 2 * losses.mean(1).min())
    return torch.stack([losses.sum(1), tamed.sum(1) / tamed.norm(dim=1)]).nan_to_num(0)
