"""A model for tables that needs no settings: an additive model and a network, blended.

Each number enters as it is and as piecewise-linear ramps (Gorishniy et al., 2022). Two experts
read these features, and each is trained on its own loss:

- The additive expert has shared slopes and slopes of each site's own. Validation rows decide, input
  by input, how far either kind may stray from zero. It wins where rows are few or sites differ.
- The network finds interactions. A site has its own offsets in the first layer, and its own level.

Each expert has one member for each fold, which never trains on that fold. So every row trains, and
every row also has an out-of-fold prediction, from which the blend and the noise are learnt.

Shapes: B rows, D features, E members, H hidden units, O outputs, and 2 for the experts. A leading
`...` is empty, or counts sites: in the rows and the local tensors, and in all tensors if `alone`.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from elmix.config.built_in import FOLDS, TabularOptions
from elmix.tasks.task import Task

DROPOUT = 0.25
SPARSITY = 0.025  # of the group lasso on the network's features
CLIP = 3.0  # deviations; beyond them only the linear terms extrapolate
HUBER = 4.0  # deviations of the noise
LOGIT_DECAY = 0.001  # keeps the network from growing certain of rows that it has memorised
NETWORK_BONUS = 0.5  # logits; validation sees one member, and averaging helps the network most
SHARPEN = 1.3  # on the logit of the final blend
CLASS_WEIGHT = 4.0  # gives cross-entropy gradients the size of the others, beside Adam's ε
USUAL_RANGE = 5.0  # deviations of a site's targets; predictions beyond it are drawn in
SHARPNESS = 4.0  # of the activation

# Most parameters have the prior N(0, 1 / PACE**2) and are multiplied by PACE and by a deviation
# from below. So one learning rate moves each of them by the same share of its plausible range.
PACE = 2.5
SHARED_SLOPE, SHARED_RAMP, OWN_SLOPE = 0.09, 0.075, 0.03
LEVEL, GAIN, OFFSET, SKIP = 0.3, 0.3, 0.3, 0.2
LOG_PACE = 6.0  # the same for logarithms and logits, which have further to go
INPUT_PACE, GATE_PACE = 2.0, 8.0
GATE_OPEN = 3.0  # the logit at which a gate starts


class Features(nn.Module):
    """(..., inputs) to (..., D): the inputs and the ramps, all centred, and a constant 1."""

    source: Tensor
    kind: Tensor
    column: Tensor
    group: Tensor
    slope: Tensor
    shift: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, plan: dict[str, Any]) -> None:
        super().__init__()
        inputs, far = len(plan["means"]), torch.inf
        # Each feature is clamp(slope * x[source] + shift, low, high).
        rows = [(i, 0, 1, -mean, -far, far) for i, mean in enumerate(plan["means"])]
        for i, start, end, mean in plan["pieces"]:
            rows.append((i, 1, 1 / (end - start), -start / (end - start) - mean, -mean, 1 - mean))
        rows.append((0, 2, 0, 1, 1, 1))
        source, kind, slope, shift, low, high = torch.tensor(rows).float().T.contiguous()
        source, kind = source.long(), kind.long()
        buffers = {
            "source": source,
            "kind": kind,  # 0 for an input, 1 for a ramp, 2 for the constant
            "column": torch.where(kind == 2, inputs, source),
            "group": source + inputs * kind,  # the ramps of one input form a group
            "slope": slope,
            "shift": shift,
            "low": low,
            "high": high,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        picked = x.flatten(0, -2).index_select(1, self.source).unflatten(0, x.shape[:-1])
        return torch.addcmul(self.shift, picked, self.slope).clamp(self.low, self.high)


class Local(nn.Module):
    """What never leaves a site. At zero, it is the typical site."""

    rows: Tensor  # that the site trains on
    centre: Tensor  # of its targets
    deviation: Tensor

    def __init__(self, features: int, width: int, outputs: int) -> None:
        super().__init__()
        self.slopes = _zeros(features, FOLDS * outputs)
        self.offsets = _zeros(1, FOLDS * width)
        self.level = _zeros(1, FOLDS, outputs)
        self.gain = _zeros(1, 2, FOLDS, 1)  # on what the sites learnt together
        # The gain's prior is too firm to silence that. A site with senseless targets shuts its
        # gate instead, which also keeps its gradient from the shared parameters.
        self.gate = _zeros(1, 2, 1, 1)
        self.blend = _zeros(1, 1)
        self.noise = _zeros(1, 1, outputs)
        self.register_buffer("rows", torch.ones(()))
        self.register_buffer("centre", torch.zeros(1, outputs))
        self.register_buffer("deviation", torch.ones(1, outputs))


class Tabular(nn.Module):
    """`task.survey` has the knots, and says if a site is alone, with only its own rows to count."""

    spread: Tensor
    most_bend: Tensor

    gives_own_loss = True
    local_patterns = ("local",)

    def __init__(self, options: TabularOptions, inputs: int, outputs: int, task: Task) -> None:
        super().__init__()
        assert task.survey is not None
        plan, classify, alone = task.survey, task.kind == "classification", task.survey["alone"]
        width = _width(plan["rows"], alone) if options.width == "auto" else options.width
        self.input_axes = len(task.input_shape)
        self.classify, self.alone = classify, alone
        self.rows: int = plan["rows"]
        self.unit = PACE * (2 if classify else 1)  # logits spread wider than standardised targets
        self.features = Features(plan)
        size = len(self.features.source)
        self.local = Local(size, width, outputs)

        self.slopes = _zeros(size, FOLDS * outputs)
        self.group_spread = _zeros(2, 2 * inputs + 1)  # of the shared slopes, and of the sites' own
        self.kind_spread = _zeros(2, 3)
        ramp = (12 / plan["pieces_each"]) ** 0.5  # finer ramps leave the curve's prior the same
        by_kind = [[SHARED_SLOPE, SHARED_RAMP * ramp, 1], [OWN_SLOPE, OWN_SLOPE * ramp, LEVEL]]
        spread = self.unit * torch.tensor(by_kind)[:, self.features.kind]
        self.register_buffer("spread", spread, persistent=False)

        self.input_scale = _zeros(inputs + 1)
        self.first = nn.Parameter(torch.randn(size, FOLDS * width) / size**0.5)
        self.second = nn.Parameter(torch.randn(FOLDS, width, width) / width**0.5)
        self.bias = _zeros(1, FOLDS, width)
        self.head = nn.Parameter(0.1 * torch.randn(FOLDS, width, outputs) / width**0.5)
        self.skip = _zeros(size, FOLDS * outputs)

        self.bend = _zeros(1, 2, 1, outputs)
        self.register_buffer("most_bend", torch.tensor([1, 0.5]).view(2, 1, 1), persistent=False)
        self.blend = _zeros(1, 1)
        self.noise = _zeros(1, 2, outputs)
        self.reach = _zeros(1, outputs)

    def adapt(self, rows: int, y: Tensor) -> None:
        """Note the site's number of training rows, and the range of a sample of their targets."""
        self.local.rows.fill_(rows)
        if not self.classify:
            y = y.reshape(len(y), -1).to(self.local.centre)
            self.local.centre[:] = y.mean(0)
            # One made-up row, a unit away, keeps a small or constant site from a range of nothing.
            self.local.deviation[:] = (y.var(0, correction=0) + 1 / len(y)).sqrt()

    def forward(self, x: Tensor, fold: Tensor | None = None, y: Tensor | None = None) -> Tensor:
        """The prediction (..., B, O) for x (..., B, inputs); log-probabilities for classes.

        With `fold` (..., B), the out-of-fold prediction. With `y` too, the training loss (...).
        """
        features = self.features(x.flatten(-self.input_axes))
        held = None if fold is None else F.one_hot(fold, FOLDS).to(x.dtype).unsqueeze(-1)
        if y is not None:
            if held is None:  # the held-out rows are elsewhere, so any fixed folds will do
                held = F.one_hot(_hashed_folds(features), FOLDS).to(x.dtype).unsqueeze(-1)
            return self._loss(
                features, held, y.reshape(*features.shape[:-1], *[-1] * (not self.classify))
            )
        members, _ = self._members(features, self._slopes(self._log_spread()))
        if self.classify:
            members = _log_softmax(members).exp()
        if held is None:
            blended = self._blend(members.mean(-2), NETWORK_BONUS * (2 if self.classify else 1))
        else:
            blended = self._blend((members * held.unsqueeze(-3)).sum(-2))
        return blended.clamp(min=1e-12).log() if self.classify else blended

    def _log_spread(self) -> Tensor:
        """(..., 2, D): how far validation has widened the priors of shared and of own slopes."""
        by_group = self.group_spread.index_select(-1, self.features.group)
        return LOG_PACE * (by_group + self.kind_spread.index_select(-1, self.features.kind))

    def _slopes(self, log_spread: Tensor) -> tuple[Tensor, Tensor]:
        """The additive expert's shared and own slopes, each (..., D, E * O)."""
        shared, own = (log_spread.detach().exp() * self.spread).unsqueeze(-1).unbind(-3)
        return shared * self.slopes, own * self.local.slopes

    def _network(self, features: Tensor, keep: Tensor | None) -> Tensor:
        """(..., B, E, O)."""
        scale = (INPUT_PACE * self.input_scale).exp().index_select(-1, self.features.column)
        hidden = features.clamp(-CLIP, CLIP) @ (self.first * scale.unsqueeze(-1))
        hidden = _by_member(_activate(hidden.add(self.local.offsets, alpha=PACE * OFFSET)))
        if keep is not None:
            hidden = hidden * keep
        hidden = _activate(torch.einsum("...beh,...ehj->...bej", hidden, self.second) + self.bias)
        out = torch.einsum("...beh,...eho->...beo", hidden, self.head)
        return out.add(_by_member(features @ self.skip), alpha=SKIP)

    def _members(
        self, features: Tensor, slopes: tuple[Tensor, Tensor], keep: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Every member's output (..., B, 2, E, O) and, for numbers, the link's slope there."""
        shared, own = (_by_member(features @ part) for part in slopes)
        shared = torch.stack([shared, self._network(features, keep)], -3)
        own = torch.stack([own, (self.unit * LEVEL * self.local.level).expand_as(own)], -3)
        gate = (GATE_OPEN + GATE_PACE * self.local.gate).sigmoid()
        out = torch.addcmul(own, shared, gate.addcmul(gate, self.local.gain, value=PACE * GAIN))
        if self.classify:
            return out, None
        # A learnt hyperbola: like exp it suits prices and counts, but its tails are straight.
        bend, root = self.most_bend * (LOG_PACE * self.bend).tanh(), (out.square() + 4).sqrt()
        return torch.addcmul(out, bend, root - 2), 1 + bend.detach() * (out / root).detach()

    def _blend(self, experts: Tensor, bonus: float = 0.0) -> Tensor:
        """(..., B, 2, O) to (..., B, O)."""
        logit = LOG_PACE * self.blend.add(self.local.blend, alpha=0.25)
        if bonus:  # the prior and the weight decay hold the logit a little too near zero
            logit = SHARPEN * logit + bonus
        blended = experts[..., 0, :].lerp(experts[..., 1, :], logit.sigmoid())
        if self.classify:
            return blended
        # A wild input can carry a prediction far beyond all that the site has seen. Half of the
        # excess is kept, or as much as such predictions have proved right out of fold.
        limit = USUAL_RANGE * self.local.deviation
        usual = blended.clamp(self.local.centre - limit, self.local.centre + limit)
        return usual.lerp(blended, (LOG_PACE * self.reach).sigmoid())

    def _loss(self, features: Tensor, held: Tensor, y: Tensor) -> Tensor:
        """Members learn from the other folds. Their own fold sets the spreads, noise and blend."""
        rows, width = features.shape[-2], self.bias.shape[-1]
        # All sites share one mask, so it does not matter how they are spread over processes.
        keep = (torch.rand(rows, FOLDS, width, device=y.device) > DROPOUT) / (1 - DROPOUT)
        keep = torch.where(held.bool(), 1.0, keep)
        log_spread = self._log_spread()
        slopes = self._slopes(log_spread)
        members, link = self._members(features, slopes, keep)
        held = held.unsqueeze(-3)  # (..., B, 1, E, 1)

        if self.classify:
            y = F.one_hot(y, members.shape[-1]).to(members.dtype)
            log_p = _log_softmax(members)
            misfit, predicted = -log_p * y[..., None, None, :], log_p.detach().exp()
            pull = predicted - y[..., None, None, :]
            logits = members[..., 1:, :, :] - members[..., 1:, :, :].mean(-1, keepdim=True)
            misfit = misfit.add(logits.square(), alpha=LOGIT_DECAY / 2)  # counted for both experts
            out_of_fold = (predicted * held).sum(-2)
            validation = 2 * (self._blend(out_of_fold) - y).square().sum(-1)
            plain = misfit.detach()
        else:
            assert link is not None
            out_of_fold = (members.detach() * held).sum(-2)
            log_noise = LOG_PACE * self.noise.add(self.local.noise, alpha=0.5)
            surprise = (out_of_fold - y.unsqueeze(-2)).square() * (-log_noise).exp() + log_noise
            # Noisy sites count for less, but only by half in the logarithm: they are scored too.
            precision = (-LOG_PACE * self.noise.add(self.local.noise, alpha=0.25)).detach().exp()
            root = precision.sqrt().unsqueeze(-2)
            error = (members - y[..., None, None, :]) * root
            # As in a Poisson model, the noise is taken to grow with the link's slope.
            weight = link.clamp(min=0.1).reciprocal()
            huber = F.huber_loss(error, torch.zeros_like(error), reduction="none", delta=HUBER)
            misfit = weight * huber
            pull = error.detach().clamp(-HUBER, HUBER) * root * weight * link
            blended = (self._blend(out_of_fold) - y).square() * precision.amax(-2)
            validation = (blended + surprise.sum(-2)).sum(-1) / 2
            plain = (members.detach() - y[..., None, None, :]).square() / y.shape[-1]

        # Zero in value. Its gradient is that of the out-of-fold loss, were the slopes stretched:
        # a prior widens while unseen rows ask for more of its slopes, and narrows otherwise.
        with torch.no_grad():
            gradient = features.mT @ (pull * held)[..., 0, :, :].flatten(-2)
            stretch = torch.stack([(gradient * part).sum(-1) for part in slopes], -2)
        tuning = ((log_spread - log_spread.detach()) * stretch).sum((-1, -2))
        fit = (misfit * (1 - held)).sum((-1, -2, -3, -4))
        objective = (fit + tuning + validation.sum(-1)) / rows + self._penalty()
        objective = objective * (CLASS_WEIGHT if self.classify else 1)
        # The objective's gradient, with a value that people can compare with the held-out loss.
        usual = (plain * (1 - held)).sum((-1, -2, -3, -4)) / (2 * (FOLDS - 1) * rows)
        return usual + (objective - objective.detach())

    def _penalty(self) -> Tensor:
        """The priors, per row: of the site for local parameters, and of all sites for the rest."""
        local, rows = self.local, self.local.rows if self.alone else self.rows
        lead = local.rows.dim()
        small = local.offsets, local.level, local.gain, local.gate, local.blend, local.noise
        own = _squares(lead, local.slopes, *small)
        lead = self.input_scale.dim() - 1
        slopes = _squares(lead, self.slopes, self.skip, self.kind_spread)
        logs = _squares(lead, self.group_spread, self.bend, self.blend, self.reach)
        lasso = _by_member(self.first).norm(dim=-1).sum((-1, -2))
        lasso = lasso.add(self.input_scale.square().sum(-1), alpha=FOLDS * INPUT_PACE**2)
        return (
            own * (PACE**2 / 2 / local.rows)
            + slopes.add(logs, alpha=(LOG_PACE / PACE) ** 2) * (PACE**2 / 2 / rows)
            + lasso * (SPARSITY / rows**0.5)
        )


def _activate(values: Tensor) -> Tensor:
    """Nearly ReLU. With its kink, training would blow rounding errors up into another model."""
    return F.silu(SHARPNESS * values) / SHARPNESS


def _width(rows: int, alone: bool) -> int:
    return 16 if alone else 48 if rows < 20_000 else 64 if rows < 100_000 else 96


def _hashed_folds(features: Tensor) -> Tensor:
    """A fold for each row that follows from its values alone."""
    bits = features.detach().float().view(torch.int32).long() >> 12
    odd = 2 * torch.arange(bits.shape[-1], device=bits.device) + 1
    return (bits * odd).sum(-1) % 8191 % FOLDS


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))


def _by_member(values: Tensor) -> Tensor:
    return values.unflatten(-1, (FOLDS, -1))


def _log_softmax(logits: Tensor) -> Tensor:
    """Over the last axis, for which torch's own is slow when the axis is short."""
    return logits.movedim(-1, 0).log_softmax(0).movedim(0, -1)


def _squares(lead: int, *tensors: Tensor) -> Tensor:
    """The sum of squares over all but the first `lead` axes."""
    return torch.cat([tensor.flatten(lead) for tensor in tensors], -1).square().sum(-1)
