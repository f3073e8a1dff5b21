"""The holder's half: from every agent's predictions on a few rows, to sums over those rows."""

import numpy as np
import torch
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.el.arrays import Array
from elmix.principals.evidence import HeldoutSummary
from elmix.principals.heldout.statistics import TINY, Mask, median

# Of a row with a class at each of many positions, such as the pixels of an image.
POSITIONS_A_ROW = 8
# The factor of the Gram matrix keeps at most this many axes, so its size is linear in k.
MOST_AXES = 64
# An agent's offset at a site is forgiven up to this many times the usual one.
USUAL_OFFSETS = 5.0
# Predictions count as broken beyond this many times the size of the targets (plus one).
ABSURD = 1e6


def width(agents: int, rows: int, outputs: int) -> int:
    """The columns of `HeldoutSummary.errors`, for a holder that may be asked for `rows` rows."""
    return min(agents, rows * outputs, MOST_AXES)


def summarise(
    predictions: Tensor, targets: Tensor, own: int | None, axes: int, seed: int
) -> HeldoutSummary:
    """Errors are those of the predictions, or of the class probabilities.

    Args:
        predictions: (k, rows, outputs), logits for classes. They may be NaN or huge.
        targets: (rows,) integer classes, or (rows, outputs) floats.
        own: The agent to whose mean output the others are shifted, if any.
        axes: The columns of the factor.
        seed: Picks the positions, if a row has many.
    """
    classes = not targets.is_floating_point()
    f, y = _as_arrays(predictions, targets, seed)
    absurd = ABSURD * (1 + np.abs(y).max(initial=0))
    usable = (np.abs(f) < absurd).all((1, 2))
    f[~usable] = 0
    rows = max(len(y), 1)
    if classes:
        f -= f.mean(2, keepdims=True)
    levelled = _levelled(f, own, usable) if own is not None and rows > 1 and usable[own] else f
    if classes:
        logs = _log_softmax(f)
        losses = -np.einsum("jmc,mc->j", logs, y)
        f, levelled = np.exp(logs), np.exp(_log_softmax(levelled))
    else:
        losses = ((f - y) ** 2).sum((1, 2)) / 2
    errors = (levelled - y).reshape(len(f), -1)
    errors[~usable], losses[~usable] = absurd, absurd**2
    f, y = f - f.sum(1, keepdims=True) / rows, y - y.sum(0) / rows
    return HeldoutSummary(
        rows=torch.tensor(float(len(y))),
        errors=torch.from_numpy(_factor(errors, axes)).float(),
        losses=torch.from_numpy(losses),
        covariance=torch.from_numpy(np.einsum("jmc,mc->j", f, y)),
        variance=torch.from_numpy(np.einsum("jmc,jmc->j", f, f)),
        label_variance=torch.tensor((y**2).sum()),
    )


def _as_arrays(f: Tensor, y: Tensor, seed: int) -> tuple[Array, Array]:
    """(k, m, outputs) predictions and (m, outputs) targets, one-hot for classes."""
    if y.is_floating_point():
        return f.to(torch.float64, copy=True).numpy(), y.double().numpy()
    if f.ndim > 3:
        f, y = f.flatten(3), y.flatten(1)
        generator = np.random.default_rng(derive_seed(seed, "positions"))
        chosen = generator.permutation(y.shape[1])[:POSITIONS_A_ROW].tolist()
        f, y = f[..., chosen].transpose(2, 3).flatten(1, 2), y[:, chosen].flatten()
    labelled = y.numpy() >= 0  # a negative class is cross-entropy's mark for "no label"
    one_hot = y.numpy()[labelled, None] == np.arange(f.shape[2])
    return f.double().numpy()[:, labelled], one_hot.astype(np.float64)


def _levelled(f: Array, own: int, usable: Mask) -> Array:
    """A few local steps restore a site's own level, so it is no reason to refuse a mix."""
    levels = f.mean(1)
    levels -= median(levels[usable])
    sizes = np.sqrt((levels**2).sum(1, keepdims=True))
    levels *= np.minimum(USUAL_OFFSETS * median(sizes[usable]) / (sizes + TINY), 1)
    return f + (levels[own] - levels)[:, None]


def _log_softmax(logits: Array) -> Array:
    logits = logits - logits.max(2, keepdims=True)
    return logits - np.log(np.exp(logits).sum(2, keepdims=True))


def _factor(errors: Array, axes: int) -> Array:
    """(k, axes) F with F Fᵀ = errors errorsᵀ, exactly if that has a rank of at most `axes`.

    F depends on the Gram matrix alone, so it does not tell which row gave which error.
    """
    # Each agent counts alike in the choice of axes, or a huge one would round the others away.
    lengths = np.sqrt((errors**2).sum(1, keepdims=True))
    unit = errors / (lengths + TINY)
    if len(unit) <= unit.shape[1]:
        values, vectors = np.linalg.eigh(unit @ unit.T)
        factor = vectors * np.sqrt(values.clip(min=0))
    else:
        factor = unit @ np.linalg.eigh(unit.T @ unit)[1]
    factor = factor[:, ::-1][:, :axes]
    factor = factor * np.sign(factor[np.abs(factor).argmax(0), np.arange(factor.shape[1])])
    padded = np.zeros((len(errors), axes))
    padded[:, : factor.shape[1]] = lengths * factor
    return padded
