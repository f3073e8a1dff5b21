"""The two experts, what a site adds to them, and their blend.

Shapes: B rows, D features, E members, H hidden units, O outputs, and 2 for the experts. A leading
`...` is empty, or counts sites: in the rows and the local tensors, and in all tensors if alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn, randn, zeros

from elmix.config.tuning import FOLDS, Tuning
from elmix.families.likelihood import Likelihood
from elmix.models.tabular.features import Features


class Additive(NamedTuple):
    """Slopes on the features. It wins where rows are few or sites differ."""

    slopes: Tensor  # (D, E·O)
    # Logarithms that widen the priors of the shared slopes, and of the sites' own.
    group_spread: Tensor  # (2, groups of features)
    kind_spread: Tensor  # (2, kinds of feature)

    @classmethod
    def initial(cls, inputs: int, features: int, outputs: int) -> "Additive":
        return cls(zeros(features, FOLDS * outputs), zeros(2, 2 * inputs + 1), zeros(2, 3))


class Network(NamedTuple):
    """Two hidden layers, which find interactions, and a linear path around them."""

    input_scale: Tensor  # (inputs + 1,), as logarithms
    first: Tensor  # (D, E·H)
    second: Tensor  # (E, H, H)
    bias: Tensor  # (1, E, H)
    head: Tensor  # (E, H, O)
    skip: Tensor  # (D, E·O)

    @classmethod
    def initial(cls, inputs: int, features: int, width: int, outputs: int) -> "Network":
        return cls(
            zeros(inputs + 1),
            randn(features, FOLDS * width) / features**0.5,
            randn(FOLDS, width, width) / width**0.5,
            zeros(1, FOLDS, width),
            0.1 * randn(FOLDS, width, outputs) / width**0.5,
            zeros(features, FOLDS * outputs),
        )


class Output(NamedTuple):
    """What turns the experts' scores into one prediction."""

    bend: Tensor  # (1, 2, 1, O): of each expert's link
    blend: Tensor  # (1, 1): the logit of the network's share
    noise: Tensor  # (1, 2, O): the logarithm of each expert's error variance
    reach: Tensor  # (1, O): the logit of the share that is kept beyond a site's usual range

    @classmethod
    def initial(cls, outputs: int) -> "Output":
        return cls(zeros(1, 2, 1, outputs), zeros(1, 1), zeros(1, 2, outputs), zeros(1, outputs))


class Local(nn.Module):
    """What never leaves a site. At zero, it is the typical site."""

    rows: Tensor  # that the site trains on
    centre: Tensor  # of its targets
    deviation: Tensor
    baseline: Tensor  # if the likelihood has one

    def __init__(self, features: int, width: int, outputs: int) -> None:
        super().__init__()
        self.slopes = nn.Parameter(zeros(features, FOLDS * outputs))  # in the additive expert
        self.offsets = nn.Parameter(zeros(1, FOLDS * width))  # in the network's first layer
        self.level = nn.Parameter(zeros(1, FOLDS, outputs))  # added to the network
        self.gain = nn.Parameter(zeros(1, 2, FOLDS, 1))  # on what the sites learnt together
        # The gain's prior is too firm to silence that. A site with senseless targets shuts its
        # gate instead, which also keeps its gradient from the shared parameters. From version 2,
        # one whose targets run the other way takes its gate below zero.
        self.gate = nn.Parameter(zeros(1, 2, 1, 1))
        self.blend = nn.Parameter(zeros(1, 1))
        self.noise = nn.Parameter(zeros(1, 1, outputs))
        self.register_buffer("rows", torch.ones(()))
        self.register_buffer("centre", zeros(1, outputs))
        self.register_buffer("deviation", torch.ones(1, outputs))

    def pool(self, rows: float, centre: Tensor, deviation: Tensor) -> None:
        """Count in further rows, whose targets have this centre and deviation."""
        share = rows / (rows + self.rows.item())
        between = share * (1 - share) * (centre - self.centre).square()
        self.deviation[:] = (
            self.deviation.square().lerp(deviation.square(), share) + between
        ).sqrt()
        self.centre.lerp_(centre, share)
        self.rows.add_(rows)


@dataclass(frozen=True)
class Experts:
    """A model's tensors during one call, and the steps from features to a prediction."""

    tuning: Tuning
    likelihood: Likelihood
    features: Features
    local: Local
    additive: Additive
    network: Network
    output: Output
    own_scale: bool  # they predict the targets less the site's centre, over its deviation
    baseline: Tensor | None = None  # (1, 1, E, K): steps, by which one score becomes K outputs

    def log_spread(self) -> Tensor:
        """(..., 2, D): how far validation has widened the priors of shared and of own slopes."""
        by_group = self.additive.group_spread.index_select(-1, self.features.group)
        by_kind = self.additive.kind_spread.index_select(-1, self.features.kind)
        return self.tuning.log_pace * (by_group + by_kind)

    def slopes(self) -> tuple[Tensor, Tensor]:
        """The additive expert's shared and own slopes, each (..., D, E·O)."""
        with torch.no_grad():  # training rows would only ever widen the priors
            deviation = self.log_spread().exp() * (self._unit * self.features.deviation)
        shared, own = deviation.unsqueeze(-1).unbind(-3)
        return shared * self.additive.slopes, own * self.local.slopes

    def scores(self, z: Tensor, slopes: tuple[Tensor, Tensor], keep: Tensor | None) -> Tensor:
        """(..., B, 2, E, O) from features z: each member's shared part, gated, plus the site's."""
        tuning, local = self.tuning, self.local
        shared, own = (by_member(z @ part) for part in slopes)
        shared = torch.stack([shared, self._network(z, keep)], -3)
        own = torch.stack([own, (self._unit * tuning.level * local.level).expand_as(own)], -3)
        logit = tuning.gate_open + tuning.gate_pace * local.gate
        gate = logit.sigmoid()
        if tuning.gate_shut:
            gate = gate - (-logit - tuning.gate_shut).sigmoid()
        gain = gate.addcmul(gate, local.gain, value=tuning.pace * tuning.gain)
        scores = torch.addcmul(own, shared, gain)
        if self.baseline is None:
            return scores
        # A random walk over the outputs, so that neighbours lean on each other.
        steps = tuning.baseline[0] * self.baseline + tuning.baseline[1] * local.baseline
        walk = steps.cumsum(-1) * (tuning.pace / steps.shape[-1] ** 0.5)
        return scores + (walk - walk.mean(-1, keepdim=True))

    def bend(self) -> Tensor:
        """(..., 1, 2, 1, O), between −1 and 1."""
        return (self.tuning.log_pace * self.output.bend).tanh()

    def blend_logit(self) -> Tensor:
        own = self.tuning.own_blend
        return self.tuning.log_pace * self.output.blend.add(self.local.blend, alpha=own)

    def blended(self, means: Tensor, logit: Tensor) -> Tensor:
        """The experts' (..., B, 2, O) to (..., B, O)."""
        blended = means[..., 0, :].lerp(means[..., 1, :], logit.sigmoid())
        kept = (self.tuning.log_pace * self.output.reach).sigmoid()
        centre, deviation = self.local.centre, self.local.deviation
        if self.own_scale:
            centre, deviation = 0 * centre, torch.ones_like(deviation)
        return self.likelihood.draw_in(blended, centre, deviation, kept)

    @property
    def _unit(self) -> float:
        return self.tuning.pace * self.likelihood.unit

    def _network(self, z: Tensor, keep: Tensor | None) -> Tensor:
        """(..., B, E, O). `keep` is the dropout mask."""
        tuning, network = self.tuning, self.network
        scale = (tuning.input_pace * network.input_scale).exp()
        scale = scale.index_select(-1, self.features.column) * self.features.deep
        # The activation is silu(s·v) / s: nearly ReLU, with whose kink training would blow rounding
        # errors up. The factors s go on the weights, which are fewer than the rows' values.
        sharp = tuning.sharpness
        first = network.first * (sharp * scale).unsqueeze(-1)
        hidden = z.clamp(*self.features.limits) @ first
        hidden = hidden.add(self.local.offsets, alpha=sharp * tuning.pace * tuning.offset)
        hidden = by_member(F.silu(hidden))
        if keep is not None:
            hidden = hidden * keep
        hidden = torch.einsum("...beh,...ehj->...bej", hidden, network.second)
        hidden = F.silu(hidden.add(network.bias, alpha=sharp))
        out = torch.einsum("...beh,...eho->...beo", hidden, network.head / sharp)
        skip = network.skip * self.features.skip.unsqueeze(-1)
        return out.add(by_member(z @ skip), alpha=tuning.skip)


def by_member(values: Tensor) -> Tensor:
    return values.unflatten(-1, (FOLDS, -1))
