"""Proportional hazards in discrete time, for `model=tabular`."""

from dataclasses import replace

import torch
from torch import Tensor

from elmix.config.tuning import Tuning
from elmix.families.likelihood import Fit, Likelihood
from elmix.families.survival.hazards import hazards, outcomes, surprise
from elmix.families.survival.timeline import Timeline


class HazardLikelihood(Likelihood):
    """P(event in interval k | none before) = 1 − exp(−H_k), with H_k = exp(baseline_k + s_k).

    Unlike Cox's partial likelihood, it is a sum over rows. The members are averaged as logarithms,
    which keeps the hazards proportional. Validation is the blend's own misfit.
    """

    has_baseline = True

    def __init__(self, tuning: Tuning, timeline: Timeline) -> None:
        self.unit, self.scale = tuning.hazard_unit, tuning.hazard_weight
        self._timeline, self._decay = timeline, tuning.hazard_decay

    def retuned(self, tuning: Tuning) -> Tuning:
        return replace(tuning, own_slope=tuning.hazard_own_slope, roomy=tuning.hazard_roomy)

    def encode(self, y: Tensor, rows: torch.Size, scores: Tensor) -> Tensor:
        return torch.cat(outcomes(self._timeline, y.reshape(*rows, 2)), -1)

    def mean(self, scores: Tensor, bend: Tensor) -> Tensor:
        return scores

    def fit(self, scores: Tensor, bend: Tensor, y: Tensor, precision: Tensor) -> Fit:
        each, (happened, survived) = hazards(self._timeline, scores), y.chunk(2, -1)
        misfit, each = surprise(each, happened, survived)[..., None], each.detach()
        pull = (each * survived - happened * each / each.expm1()).sum(-1, keepdim=True)
        # Left alone, the network would learn the order of the few events by heart.
        apart = (scores - scores[..., :1, :, :].detach()).mean(-1, keepdim=True)
        return Fit(misfit + self._decay * apart.square(), pull, scores.detach(), misfit.detach())

    def validation(
        self, blended: Tensor, experts: Tensor, y: Tensor, log_noise: Tensor, precision: Tensor
    ) -> Tensor:
        return surprise(hazards(self._timeline, blended), *y.chunk(2, -1))

    def variance(self, mean: Tensor, log_noise: Tensor) -> Tensor:
        return torch.ones_like(mean)

    def as_regression(self, first: Tensor, second: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        """Each interval that a row reached is a trial of its own."""
        happened, survived = y.chunk(2, -1)
        first, second = (
            -torch.expm1(-hazards(self._timeline, mean) * (happened + survived))
            for mean in (first, second)
        )
        midway = (first + second) / 2
        deviation = (midway * (1 - midway)).clamp(min=1e-3).sqrt()
        return first / deviation, second / deviation, happened / deviation
