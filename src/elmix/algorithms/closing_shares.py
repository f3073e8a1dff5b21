"""How far each site goes from its aggregate towards its fine-tuned model, by held-out loss."""

from collections.abc import Sequence

import numpy as np

from elmix.el.arrays import Array
from elmix.principals.evidence import LARGEST
from elmix.principals.heldout.statistics import TINY, Indices, normalised

SHARES = (0.0, 0.3, 1.0)  # that are tried
# The weights of a site's own rows, and of all sites' rows over the square root of their number.
OWN, POOL = 0.5, 3.0
# Cross-entropy also falls as a model merely grows surer, so tuning must gain this many nats a row.
HURDLE = 0.02


def closing_shares(
    losses: Sequence[Sequence[float | None]], rows: Indices, trust: Array, in_nats: bool
) -> Array:
    """(k,): the mean of `SHARES`, weighted by their likelihood.

    For each of them, `losses` has every site's mean on its number of `rows`.
    """
    values = np.array(losses, dtype=np.float64).T
    known = np.abs(values) < LARGEST
    least = values.min(1, keepdims=True, where=known, initial=LARGEST)
    values = np.where(known, values, least)
    if in_nats:
        nats = values - least + HURDLE * np.array(SHARES)
    else:  # any other loss counts as a variance
        nats = (values - least) / (np.abs(values) + np.abs(least) + TINY)
    nats *= rows[:, None]
    # A site has too few rows to choose alone, and none may choose for all.
    second = np.sort(rows[rows > 0])[-2:].min(initial=rows.max())
    bounds = np.maximum(rows.clip(max=second) / 2, 1)[:, None]
    votes = trust * (rows > 0) * known.all(1)
    pooled = votes @ (bounds * np.tanh(nats / bounds)) / np.sqrt(max(votes.sum(), 1))
    scores = OWN * nats + POOL * pooled
    scores[:, 1:][~known[:, 1:] & (rows > 0)[:, None]] = np.inf
    return normalised(np.exp(scores.min(1, keepdims=True) - scores)) @ SHARES
