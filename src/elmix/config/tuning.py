"""The constants of `model=tabular`, by version. Saved models and runs name theirs.

To retune, add a version and make it the default of `TabularOptions`. Never edit an existing one.
"""

from dataclasses import dataclass, replace

from elmix.errors import InputError

FOLDS = 4  # in every version


@dataclass(frozen=True)
class Tuning:
    """The values here are those of version 1."""

    # Inputs are counted on a grid that no table can change. It is even in asinh(x), so it is fine
    # near the centre, where a skewed column keeps most of its rows, and reaches 12 deviations.
    bins: int = 512
    grid_reach: float = 3.2
    tail: float = 0.002  # the share of rows beyond each outer knot
    ramps: tuple[int, int] = (3, 32)  # the fewest and the most of one input
    all_ramps: int = 160

    widths: tuple[tuple[int, int], ...] = ((0, 48), (20_000, 64), (100_000, 96))  # from these rows
    width_alone: int = 16
    clip: float = 3.0  # deviations; beyond them only the linear terms extrapolate
    sharpness: float = 4.0  # of the activation
    dropout: float = 0.25
    sparsity: float = 0.025  # of the group lasso on the network's features

    # Most parameters have the prior N(0, 1 / pace**2) and are multiplied by the pace and by a
    # deviation. So one learning rate moves each by the same share of its plausible range.
    pace: float = 2.5
    shared_slope: float = 0.09
    shared_ramp: float = 0.075
    own_slope: float = 0.03
    level: float = 0.3
    gain: float = 0.3
    offset: float = 0.3
    skip: float = 0.2
    constant: tuple[float, float] = (1.0, 1.0)  # widens each expert's shared intercept
    log_pace: float = 6.0  # the same for logarithms and logits, which have further to go
    input_pace: float = 2.0
    gate_pace: float = 8.0
    gate_open: float = 3.0  # the logit at which a gate starts
    gate_shut: float = 0.0  # the logits for which it stays shut, before it turns; 0 never turns
    crowding: float = 0.0  # the strength of the lasso on the logarithms of the priors' widths
    roomy: float = 0.3  # inputs for each row, up to which there is none

    own_scale: bool = False  # a site that trains alone standardises its targets for itself
    falls_back: bool = False  # on the model trained alone, where that is better
    own_blend: float = 0.25  # a site's own say in the blend
    network_bonus: float = 0.5  # logits; validation sees one member, and averaging helps it most
    sharpen: float = 1.3  # the prior and the weight decay hold the blend's logit too near zero

    most_bend: tuple[float, float] = (1.0, 0.5)  # of each expert's link
    huber: float = 4.0  # deviations of the noise
    own_noise: float = 0.5  # a site's own say in the logarithm of its noise
    noise_weighting: float = 0.5  # noisy sites count for less, but only so far: they are scored too
    usual_range: float = 5.0  # deviations of a site's targets; predictions beyond it are drawn in

    logit_unit: float = 2.0  # logits spread wider than standardised targets
    logit_decay: float = 0.001  # keeps the network from growing certain of memorised rows
    class_weight: float = 4.0  # gives cross-entropy gradients the size of the others, beside ε
    # Replaces `constant`. Logits are not centred, so a rare class needs a large intercept. Unless
    # the shared one outruns the sites' own, they take a part, which the common model then lacks.
    logit_constant: tuple[float, float] = (1.0, 1.0)

    hazard_unit: float = 2.5  # as `logit_unit` and `class_weight`, for a time to an event
    hazard_weight: float = 2.0
    hazard_decay: float = 0.5  # draws the network's score towards the additive one
    hazard_own_slope: float = 0.015  # events are fewer than rows, so these two replace the usual
    hazard_roomy: float = -1.0
    baseline: tuple[float, float] = (1.0, 0.7)  # how far the shared and a site's log baseline drift

    # Of forecasts, with times as shares of the training period. See `forecast.py`.
    past_times: int = 0  # at which a later row is predicted; with none, it is taken as it is
    last_wiggle: float = 0.05  # the time over which that fades
    trend_reach: float = 0.5  # the time for which a trend goes on in all
    slight_drift: float = 0.1  # the variance, over that of the noise, that is half trusted
    seasonal_drift: float = 0.25  # the same, with under two years of rows


VERSIONS = {
    1: Tuning(),
    2: Tuning(own_scale=True, falls_back=True, crowding=5.0, gate_shut=6.0, past_times=8),
}
VERSIONS[3] = replace(VERSIONS[2], logit_constant=(6.0, 150.0))


def tuning_of(version: int) -> Tuning:
    if version not in VERSIONS:
        raise InputError(
            f"model.version: this elmix knows up to {max(VERSIONS)}, not {version}: upgrade elmix"
        )
    return VERSIONS[version]
