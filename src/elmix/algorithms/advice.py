"""Telling the user when the paper's principal is the wrong choice for their data."""

from math import inf, sqrt
from statistics import fmean, stdev

from torch import Tensor

from elmix.agents.hosted import Agents
from elmix.evaluation.evaluator import Evaluator, finite, mean
from elmix.mixing.round import Mixing

LOCAL_STEPS = 50
HELDOUT_ROWS = 512
NOTABLE_GAIN = 0.15


def harm_of_mixing(
    agents: Agents, mixing: Mixing, evaluator: Evaluator, p: Tensor | None
) -> str | None:
    """Collective. On rank 0, a warning if the sites' local models beat their aggregates.

    A site's local model is its aggregate after some more local steps. It must also beat the mix
    of those local models, or else the gain came from training longer. The steps are undone after.
    """
    aggregates = evaluator.heldout_losses(HELDOUT_ROWS)
    snapshot = agents.snapshot()
    agents.train(LOCAL_STEPS)
    local = evaluator.heldout_losses(HELDOUT_ROWS)
    mixing.mix_with(p)
    remixed = evaluator.heldout_losses(HELDOUT_ROWS)
    agents.restore(snapshot)
    mixed = min(aggregates, remixed, key=lambda losses: mean(losses) or inf)
    pairs = [
        (before, after)
        for before, after in zip(finite(mixed), finite(local), strict=True)
        if before is not None and after is not None
    ]
    if len(pairs) < 2:
        return None
    # Relative gains, so that one site's large loss does not pass for noise in all the others.
    gains = [(before - after) / (abs(before) + abs(after) or 1) for before, after in pairs]
    beyond_chance = fmean(gains) > 2 * stdev(gains) / sqrt(len(gains))
    mixed_loss, gain = fmean(a for a, _ in pairs), fmean(a - b for a, b in pairs)
    if not beyond_chance or gain < NOTABLE_GAIN * abs(mixed_loss):
        return None
    return (
        f"Mixing made {sum(gain > 0 for gain in gains)} of {len(gains)} sites worse than their own"
        f" local models: the held-out loss is {mixed_loss:.3g} mixed and {mixed_loss - gain:.3g}"
        f" after {LOCAL_STEPS} local steps. Try principal=heldout, which lets sites differ."
    )
