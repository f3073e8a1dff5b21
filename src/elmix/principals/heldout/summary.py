"""The holder's half: from every agent's predictions on a few rows, to sums over those rows."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.el.arrays import Array
from elmix.principals.evidence import LARGEST, HeldoutSummary
from elmix.principals.heldout.statistics import TINY, Mask, median

# Of a row with a class at each of many positions, such as the pixels of an image.
POSITIONS_A_ROW = 8
# The factor of the Gram matrix keeps at most this many axes, so its size is linear in k.
MOST_AXES = 64
# Alignment takes every pair of at most this many rows.
MOST_PAIRED = 32
# This share of an agent's offset at a site is forgiven, up to this many times the usual offset.
FORGIVEN, USUAL_OFFSETS = 0.9, 5.0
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
    k, rows = f.shape[2], max(f.shape[1], 1)
    absurd = ABSURD * (1 + np.abs(y).max(initial=0))
    usable = np.abs(f).max((0, 1), initial=0) < absurd
    f[..., ~usable] = 0
    if classes:
        f -= f.sum(0) / len(f)
    levelled = f + _shifts(f, own, usable) if own is not None and rows > 1 and usable[own] else f
    if classes:
        (levelled, _), logits = _softmax(levelled), f
        f, log_total = _softmax(logits)
        losses = (log_total.sum(0) - y.ravel() @ logits.reshape(-1, k)).clip(min=0)
    else:
        losses = _squares(f - y) / 2
    alignment = np.zeros(k)
    if classes:  # levelling helps an agent that saw few of the classes, and not if they are renamed
        alignment = _alignment(np.concatenate([f, levelled], 2), y).reshape(2, k).max(0)
    errors = (levelled - y).reshape(-1, k)
    errors[:, ~usable], losses[~usable] = absurd, absurd**2
    f, y = f - f.sum(1, keepdims=True) / rows, y - y.sum(1, keepdims=True) / rows
    return HeldoutSummary(
        rows=torch.from_numpy(np.array(float(f.shape[1]))),
        errors=torch.from_numpy(_factor(errors, axes)),
        losses=torch.from_numpy(losses.clip(max=LARGEST / 2)),
        covariance=torch.from_numpy(y.ravel() @ f.reshape(-1, k)),
        variance=torch.from_numpy(_squares(f)),
        label_variance=torch.from_numpy(_squares(y).reshape(())),
        alignment=torch.from_numpy(alignment),
    )


def _as_arrays(f: Tensor, y: Tensor, seed: int) -> tuple[Array, Array]:
    """Predictions as (outputs, m, k), where sums are quickest, and targets as (outputs, m, 1)."""
    if f.ndim > 3:
        f, y = f.flatten(3), y.flatten(1)
        generator = np.random.default_rng(derive_seed(seed, "positions"))
        order = torch.from_numpy(generator.permutation(y.shape[1]))
        # In each row, the first in that order that have a label.
        chosen = order[(y[:, order] < 0).argsort(stable=True, dim=1)[:, :POSITIONS_A_ROW]]
        f = f.gather(3, chosen[None, :, None].expand(*f.shape[:3], -1))
        f, y = f.transpose(2, 3).flatten(1, 2), y.gather(1, chosen).flatten()
    outputs = f.double().numpy().T
    if y.is_floating_point():
        return outputs.copy(), y.double().numpy().T[..., None]
    labelled = y.numpy() >= 0  # a negative class is cross-entropy's mark for "no label"
    one_hot = np.arange(len(outputs))[:, None] == y.numpy()[labelled]
    return outputs.compress(labelled, 1), one_hot[..., None].astype(np.float64)


def _shifts(f: Array, own: int, usable: Mask) -> Array:
    """A few local steps mostly restore a site's level, so it is little reason to refuse a mix."""
    levels = f.sum(1).T / f.shape[1]  # (k, outputs)
    levels -= median(levels[usable])
    sizes = np.sqrt((levels**2).sum(1, keepdims=True))
    levels *= np.minimum(USUAL_OFFSETS * median(sizes[usable]) / (sizes + TINY), 1)
    return FORGIVEN * (levels[own] - levels).T[:, None]


def _alignment(f: Array, y: Array) -> Array:
    """Over pairs of rows, the correlation of "predicted alike" with "labelled alike".

    This is centred kernel alignment (Cortes, Mohri and Rostamizadeh, 2012), without each row's pair
    with itself. It does not change if the classes are renamed.
    """
    both = np.concatenate([f[:, :MOST_PAIRED], y[:, :MOST_PAIRED]], 2).transpose(2, 1, 0)
    rows = both.shape[1]
    if rows < 3:
        return np.zeros(f.shape[2])
    both = both - both.mean(1, keepdims=True)
    first, second = np.triu_indices(rows, 1)
    pairs = (both @ both.transpose(0, 2, 1))[:, first, second]
    pairs -= pairs.mean(1, keepdims=True)
    pairs /= np.sqrt((pairs**2).sum(1, keepdims=True)) + TINY
    return pairs[:-1] @ pairs[-1]


def _softmax(logits: Array) -> tuple[Array, Array]:
    """The probabilities, and the logarithm of their normaliser."""
    largest = logits.max(0)
    odds = np.exp(logits - largest)
    total = odds.sum(0)
    return odds / total, np.log(total) + largest


def _squares(values: Array) -> Array:
    return np.einsum("cmk,cmk->k", values, values)


def _factor(errors: Array, axes: int) -> NDArray[np.float32]:
    """(k, axes) F with F Fᵀ = errorsᵀ errors, exactly if that has a rank of at most `axes`.

    F depends on that Gram matrix alone, so it does not tell which row gave which error.
    """
    # Each agent counts alike in the choice of axes, or a huge one would round the others away.
    lengths = np.sqrt(_squares(errors[None]))
    unit = errors / (lengths + TINY)
    if len(unit) < len(lengths):
        factor = np.linalg.eigh(unit @ unit.T)[1][:, -axes:].T @ unit
    else:
        values, vectors = np.linalg.eigh(unit.T @ unit)
        factor = (vectors * np.sqrt(values.clip(min=0))).T[-axes:]
    padded = np.zeros((len(lengths), axes), np.float32)
    signs = np.copysign(1, factor.sum(1, keepdims=True))
    padded[:, : len(factor)] = (factor * signs * lengths).T[:, ::-1]
    return padded
