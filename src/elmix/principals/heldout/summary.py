"""The holder's half: from every agent's predictions on a few rows, to sums over those rows."""

from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.el.arrays import Array
from elmix.principals.evidence import LARGEST, HeldoutSummary
from elmix.principals.heldout.statistics import TINY, Indices, Mask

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
# Holders with as many rows are taken together, up to this many predictions, which fit the cache.
AT_ONCE = 2**15


def width(agents: int, rows: int, outputs: int) -> int:
    """The columns of `HeldoutSummary.errors`, for a holder that may be asked for `rows` rows."""
    return min(agents, rows * outputs, MOST_AXES)


class HeldoutPredictions(NamedTuple):
    """What one holder has to summarise."""

    predictions: Tensor  # (k, rows, outputs), logits for classes. They may be NaN or huge.
    targets: Tensor  # (rows,) integer classes, or (rows, outputs) floats
    own: int  # the agent to whose mean output the others are shifted, or −1 for none
    axes: int  # the columns of the factor


def summarise(parts: Sequence[HeldoutPredictions], seed: int) -> list[HeldoutSummary]:
    """Errors are those of the predictions, or of the class probabilities.

    Each summary depends on its own part alone. `seed` picks the positions, if a row has many.
    """
    arrays = [_as_arrays(each.predictions, each.targets, seed) for each in parts]
    alike, summaries = defaultdict(list), dict[int, HeldoutSummary]()
    for number, (f, _) in enumerate(arrays):
        alike[f.shape, parts[number].axes].append(number)
    for (shape, axes), numbers in alike.items():
        classes = not parts[numbers[0]].targets.is_floating_point()
        step = max(AT_ONCE // max(prod(shape), 1), 1)
        for batch in (numbers[start : start + step] for start in range(0, len(numbers), step)):
            f, y = (np.array([arrays[n][side] for n in batch], np.float64) for side in (0, 1))
            own = np.array([parts[n].own for n in batch])
            sums = _sums(f, y, own, axes, classes)
            for number, *fields in zip(batch, *sums.values(), strict=True):
                summaries[number] = HeldoutSummary(**dict(zip(sums, fields, strict=True)))
    return [summaries[number] for number in range(len(parts))]


def _sums(f: Array, y: Array, own: Indices, axes: int, classes: bool) -> dict[str, NDArray[Any]]:
    """The fields for g holders, from f (g, outputs, m, k) and y (g, outputs, m, 1)."""
    g, outputs, m, k = f.shape
    absurd = ABSURD * (1 + np.abs(y).max((1, 2), initial=0))
    usable = np.abs(f).max((1, 2), initial=0) < absurd
    holders, broken = np.nonzero(~usable)
    f[holders, ..., broken] = 0
    if classes:
        f -= f.sum(1, keepdims=True) / outputs
    levelled = f + _shifts(f, own, usable) if m > 1 else f
    alignment = np.zeros((g, k))
    if classes:
        (levelled, _), logits = _softmax(levelled), f
        f, log_total = _softmax(logits)
        losses = (log_total.sum((1, 2)) - _products(y, logits)).clip(min=0)
        # Levelling helps an agent that saw few of the classes, and not if they are renamed.
        for holder, both in enumerate(np.concatenate([f, levelled], 3)):
            alignment[holder] = _alignment(both, y[holder]).reshape(2, k).max(0)
    else:
        losses = _squares(f - y) / 2
    errors = (levelled - y).reshape(g, outputs * m, k)
    errors[holders, :, broken], losses[holders, broken] = absurd[holders], absurd[holders, 0] ** 2
    f, y = (values - values.sum(2, keepdims=True) / max(m, 1) for values in (f, y))
    return {
        "rows": np.full(g, float(m)),
        "errors": _factor(errors, axes),
        "losses": losses.clip(max=LARGEST / 2),
        "covariance": _products(y, f),
        "variance": _squares(f),
        "label_variance": _squares(y)[:, 0],
        "alignment": alignment,
    }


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
    outputs = _numpy(f).T
    if y.is_floating_point():
        return outputs, _numpy(y).T[..., None]
    labelled = y.numpy() >= 0  # a negative class is cross-entropy's mark for "no label"
    one_hot = np.arange(len(outputs))[:, None] == y.numpy()[labelled]
    return outputs.compress(labelled, 1), one_hot[..., None]


def _numpy(values: Tensor) -> Array:
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def _shifts(f: Array, own: Indices, usable: Mask) -> Array:
    """A few local steps mostly restore a site's level, so it is little reason to refuse a mix."""
    holders, levels = np.arange(len(f)), f.sum(2) / f.shape[2]  # (g, outputs, k)
    levels -= _usual(levels, usable)
    sizes = np.sqrt((levels**2).sum(1, keepdims=True))
    levels *= np.minimum(USUAL_OFFSETS * _usual(sizes, usable) / (sizes + TINY), 1)
    forgiven = FORGIVEN * ((own >= 0) & usable[holders, own])
    return (forgiven[:, None, None] * (levels[holders, :, own, None] - levels))[:, :, None]


def _usual(values: Array, usable: Mask) -> Array:
    """(g, n, k) -> (g, n, 1): the median of each holder's usable agents, or of all if none is."""
    counted = usable | ~usable.any(1, keepdims=True)
    ordered = np.sort(np.where(counted[:, None], values, np.inf))
    holders, count = np.arange(len(values)), counted.sum(1)
    return (ordered[holders, :, (count - 1) // 2, None] + ordered[holders, :, count // 2, None]) / 2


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
    largest = logits.max(1, keepdims=True)
    odds = np.exp(logits - largest)
    total = odds.sum(1, keepdims=True)
    return odds / total, np.log(total) + largest


def _squares(values: Array) -> Array:
    return np.einsum("gcmk,gcmk->gk", values, values)


def _products(y: Array, f: Array) -> Array:
    g, outputs, m, k = f.shape
    return (y.reshape(g, 1, outputs * m) @ f.reshape(g, outputs * m, k))[:, 0]


def _factor(errors: Array, axes: int) -> NDArray[np.float32]:
    """For each holder, (k, axes) F with F Fᵀ = errorsᵀ errors, exactly up to a rank of `axes`.

    F depends on that Gram matrix alone, so it does not tell which row gave which error.
    """
    # Each agent counts alike in the choice of axes, or a huge one would round the others away.
    g, rows, k = errors.shape
    lengths = np.sqrt(_squares(errors[:, None]))[:, None]
    unit = errors / (lengths + TINY)
    if rows < k:
        factor = np.linalg.eigh(unit @ unit.mT)[1][..., -axes:].mT @ unit
    else:
        values, vectors = np.linalg.eigh(unit.mT @ unit)
        factor = (vectors * np.sqrt(values.clip(min=0))[:, None]).mT[:, -axes:]
    factor *= np.copysign(1, factor.sum(2, keepdims=True))
    factor *= lengths
    padded = np.zeros((g, k, axes), np.float32)
    padded[..., : factor.shape[1]] = factor[:, ::-1].mT
    return padded
