"""What a site descends.

Row i has features zᵢ, a target yᵢ, a weight wᵢ and a fold kᵢ. Member e of expert a scores it as

    sᵢₐₑ = gₐₑ · sharedₐₑ(zᵢ) + ownₐₑ(zᵢ),

where g is the site's gate times its gain. For the additive expert both parts are zᵢ·β, with slopes
β = exp(λ) σ b: σ is a fixed deviation, λ is learnt for each input, and b has a fixed prior. For the
network, "own" is the site's level. The likelihood turns a score into a mean μ(s), and gives the
misfit ℓ and the validation loss v. On a batch of B rows, a site descends

    (fit + validation + widening) / B + penalty,

    fit        = Σᵢ wᵢ Σₐ Σ_{e ≠ kᵢ} ℓ(sᵢₐₑ, yᵢ)
    validation = Σᵢ wᵢ v(blend of the experts' μ(sᵢₐₖ) at k = kᵢ, yᵢ)
    widening   = Σⱼ λⱼ · ∂/∂λⱼ Σᵢ wᵢ ℓ(sᵢ,additive,ₖ at k = kᵢ, yᵢ)
    penalty    = ‖own‖² / 2n + ‖shared‖² / 2N + sparsity · lasso / √N.

Each of the first three moves its own parameters, and holds the others constant:

- The fit moves the experts, the gates and the link. A member never trains on its own fold.
- Validation moves the blend, the noise and the reach, from the members that never saw the row.
- Widening moves λ, along the derivative of the out-of-fold misfit, taken as if g were 1. A prior
  widens while unseen rows ask for more of its slopes, and narrows otherwise.

The penalty is the priors, for each of the site's n rows and of all sites' N. Its squares are in
units of the priors' deviations. The lasso is the sum, over features and members, of the norm of
the first layer's weights, plus the squares of the inputs' log scales. The network's other layers
have only the optimiser's weight decay. From version 2, the penalty also has crowding · Σⱼ |λⱼ| / N
times the excess of the inputs for each row over `roomy`. A refit has no validation or widening, and
fits all members to all rows.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from elmix.config.tuning import FOLDS
from elmix.models.tabular.experts import Experts, by_member
from elmix.tasks.rows import TensorRows
from elmix.tasks.site_model import Loss


def loss(
    experts: Experts, z: Tensor, batch: TensorRows, all_rows: Tensor | int, cross_fits: bool = True
) -> Loss:
    """For each site, from its batch and that batch's features z (..., B, D)."""
    tuning, likelihood, rows = experts.tuning, experts.likelihood, z.shape[-2]
    held = held_out(_fixed_folds(z) if batch.fold is None else batch.fold, z)
    held, members_a_row = (held, FOLDS - 1) if cross_fits else (0 * held, FOLDS)
    weight = z.new_ones(z.shape[:-1]) if batch.weight is None else batch.weight.to(z.dtype)
    trains, validates = (mask * weight[..., None, None, None] for mask in (1 - held, held))

    # All sites share one mask, so it does not matter how they are spread over processes.
    draws = torch.rand(rows, *experts.network.bias.shape[-2:], device=z.device)
    keep = (draws > tuning.dropout) / (1 - tuning.dropout)
    if cross_fits:  # validation sees the whole member
        keep = torch.where(held.squeeze(-3).bool(), 1.0, keep)
    slopes = experts.slopes()
    scores = experts.scores(z, slopes, keep)
    y = likelihood.encode(batch.y, z.shape[:-1], scores)
    if experts.own_scale:
        y = (y - experts.local.centre) / experts.local.deviation
    log_noise, precision = noise(experts)
    members = likelihood.fit(scores, experts.bend(), y[..., None, None, :], precision)

    fit = (members.misfit * trains).sum((-1, -2, -3, -4))
    shown = (members.plain * trains).sum((-1, -2, -3, -4)) / (2 * members_a_row * rows)
    if not cross_fits:
        return Loss((fit / rows + _penalty(experts, all_rows)) * likelihood.scale, shown)
    out_of_fold = (members.mean * held).sum(-2)
    blended = experts.blended(out_of_fold, experts.blend_logit())
    validation = likelihood.validation(blended, out_of_fold, y, log_noise, precision) * weight
    with torch.no_grad():  # ∂β/∂λ = β
        gradient = z.mT @ (members.pull * validates)[..., 0, :, :].flatten(-2)
        derivative = torch.stack([(gradient * part).sum(-1) for part in slopes], -2)
    widening = (experts.log_spread() * derivative).sum((-1, -2))

    objective = (fit + widening + validation.sum(-1)) / rows + _penalty(experts, all_rows)
    return Loss(objective * likelihood.scale, shown)


def held_out(fold: Tensor, like: Tensor) -> Tensor:
    """(..., B, 1, E, 1): 1 for the member that never trains on the row."""
    return F.one_hot(fold, FOLDS).to(like.dtype)[..., None, :, None]


def _fixed_folds(z: Tensor) -> Tensor:
    """For rows that were dealt none: a hash of the features' bits, so that a row keeps its fold."""
    bits = z.detach().float().view(torch.int32).long() >> 12
    odd = 2 * torch.arange(bits.shape[-1], device=bits.device) + 1
    return (bits * odd).sum(-1) % 8191 % FOLDS


def noise(experts: Experts) -> tuple[Tensor, Tensor]:
    """Each (..., 1, 2, O): the log variance of the site's errors, and the weight that they get."""
    tuning, common, own = experts.tuning, experts.output.noise, experts.local.noise
    tempered = common.add(own, alpha=tuning.own_noise * tuning.noise_weighting).detach()
    log_noise = tuning.log_pace * common.add(own, alpha=tuning.own_noise)
    return log_noise, (-tuning.log_pace * tempered).exp()


def _penalty(experts: Experts, all_rows: Tensor | int) -> Tensor:
    tuning, local = experts.tuning, experts.local
    additive, network, output = experts.additive, experts.network, experts.output
    own = _squares(local.rows.dim(), *local.parameters())
    lead = network.input_scale.dim() - 1
    slopes = _squares(lead, additive.slopes, network.skip, additive.kind_spread)
    logs = _squares(lead, additive.group_spread, output.bend, output.blend, output.reach)
    shared = slopes.add(logs, alpha=(tuning.log_pace / tuning.pace) ** 2)
    if experts.baseline is not None:
        shared = shared + _squares(lead, experts.baseline)
    if tuning.crowding:
        # With few rows for each input, the widths alone could fit the held-out rows' noise.
        widths = (additive.group_spread.square() + 1e-4).sqrt().sum((-1, -2))
        crowd = torch.as_tensor(network.input_scale.shape[-1] / all_rows - tuning.roomy).relu()
        shared = shared + widths * crowd * (2 * tuning.crowding * tuning.log_pace / tuning.pace**2)
    lasso = by_member(network.first).norm(dim=-1).sum((-1, -2))
    lasso = lasso.add(network.input_scale.square().sum(-1), alpha=FOLDS * tuning.input_pace**2)
    return (
        own * (tuning.pace**2 / 2 / local.rows)
        + shared * (tuning.pace**2 / 2 / all_rows)
        + lasso * (tuning.sparsity / all_rows**0.5)
    )


def _squares(lead: int, *tensors: Tensor) -> Tensor:
    """The sum of squares over all but the first `lead` axes."""
    return torch.cat([tensor.flatten(lead) for tensor in tensors], -1).square().sum(-1)
