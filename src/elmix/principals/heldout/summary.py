"""The holder's half: from three models' predictions on a few rows, to sums over those rows."""

import numpy as np
import torch
from torch import Tensor

from elmix.core.seeds import derive_seed
from elmix.el.arrays import Array
from elmix.principals.evidence import LARGEST, HeldoutSummary, has_shapes

# The three models that are tried on a site's rows, in their order.
OWN, PEERS, EVERYONE = range(3)
# Of a row with a class at each of many positions, such as the pixels of an image.
POSITIONS_A_ROW = 8
# A few local steps mostly restore a site's level, so this share of an offer's offset is forgiven.
FORGIVEN = 0.95
# Predictions count as broken beyond this many times the size of the targets (plus one).
ABSURD = 1e6

SHAPES = {
    "rows": (),
    "errors": (3, 3),
    "squares": (3,),
    "losses": (3,),
    "covariance": (3,),
    "variance": (3,),
    "label_variance": (),
}


def summarise(predictions: Tensor, targets: Tensor, forgive: bool, seed: int) -> HeldoutSummary:
    """`predictions` are (3, rows, outputs), logits for classes, and may be NaN or huge.

    `seed` picks the positions, if a row has many.
    """
    f, y = _as_arrays(predictions, targets, seed)  # (3, m, outputs) and (m, outputs)
    rows, absurd = max(len(y), 1), ABSURD * (1 + np.abs(y).max(initial=0))
    usable = np.abs(f).max((1, 2), initial=0) < absurd
    f[~usable] = 0
    levels = f.sum(1, keepdims=True) / rows
    levelled = f + FORGIVEN * (forgive and rows > 1 and usable[OWN]) * (levels[OWN] - levels)
    if targets.is_floating_point():
        losses = np.square(f - y).sum((1, 2)) / 2
    else:
        logs = _log_softmax(f)
        f, levelled, losses = np.exp(logs), np.exp(_log_softmax(levelled)), -(logs * y).sum((1, 2))
    errors = (levelled - y).reshape(3, -1)
    errors[~usable], losses[~usable] = absurd, absurd**2
    squares = np.square(f - y).sum((1, 2))
    f, y = f - f.sum(1, keepdims=True) / rows, y - y.sum(0) / rows
    return HeldoutSummary(
        rows=np.array(float(len(y))),
        errors=(errors @ errors.T).clip(-LARGEST / 2, LARGEST / 2),
        squares=squares.clip(max=LARGEST / 2),
        losses=losses.clip(max=LARGEST / 2),
        covariance=(f * y).sum((1, 2)),
        variance=np.square(f).sum((1, 2)),
        label_variance=np.array(np.square(y).sum()),
    )


def checked(sent: object, rows: int, classes: bool) -> HeldoutSummary | None:
    """What a site sent about at most `rows` rows, or None if no honest site could have sent it."""
    if not has_shapes(sent, SHAPES):
        return None
    assert isinstance(sent, dict)
    summary = HeldoutSummary(**{name: value.numpy(force=True) for name, value in sent.items()})
    sums = summary.rows, summary.squares, summary.losses, summary.variance, summary.label_variance
    possible = (
        (np.abs(np.concatenate([*vars(summary).values()], None)) < LARGEST).all()
        and np.concatenate([*sums, summary.errors.diagonal()], None).min() >= 0
        and summary.rows <= rows * (POSITIONS_A_ROW if classes else 1)
    )
    return summary if possible else None


def _as_arrays(f: Tensor, y: Tensor, seed: int) -> tuple[Array, Array]:
    """Classes become one-hot, and rows without a label are dropped."""
    if f.ndim > 3:
        f, y = f.flatten(3), y.flatten(1)
        generator = np.random.default_rng(derive_seed(seed, "positions"))
        order = torch.from_numpy(generator.permutation(y.shape[1]))
        # In each row, the first in that order that have a label.
        chosen = order[(y[:, order] < 0).argsort(stable=True, dim=1)[:, :POSITIONS_A_ROW]]
        f = f.gather(3, chosen[None, :, None].expand(*f.shape[:3], -1))
        f, y = f.transpose(2, 3).flatten(1, 2), y.gather(1, chosen).flatten()
    outputs = f.to(torch.float64, copy=True).numpy()
    if y.is_floating_point():
        return outputs, y.double().numpy()
    labelled = y.numpy() >= 0  # a negative class is cross-entropy's mark for "no label"
    one_hot = y.numpy()[labelled, None] == np.arange(outputs.shape[2])
    return outputs[:, labelled], one_hot.astype(np.float64)


def _log_softmax(logits: Array) -> Array:
    logits = logits - logits.max(2, keepdims=True)
    return logits - np.log(np.exp(logits).sum(2, keepdims=True))
