"""Classes: the softmax link and cross-entropy. The naive guess is the site's commonest class."""

from collections.abc import Sequence
from math import prod

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from elmix.families.base import IGNORED, Columns, Family, Wording, prediction_columns


class Classes(Family):
    """Predictions are logits (rows, classes, *positions), and targets indices (rows, *positions).

    Some targets may be `IGNORED`. Each label of a multi-label row is a position with two classes.
    """

    kind, metric = "classification", "error_rate"
    wording = Wording(
        "error rate",
        "accuracy",
        lambda error: 1 - error,
        naive_guess="commonest class",
        higher_is_better=True,
        is_share=True,
    )
    categorical = loss_in_nats = True

    def predictions(self, output: Tensor, leading: int = 1) -> Tensor:
        coding, size = self.coding, prod(output.shape[leading:])
        if coding.form == "binary" or size == 1:  # a single logit becomes two
            logits = output.reshape(*output.shape[:leading], size)
            logits = logits.logit(1e-7) if coding.probabilities else logits
            output = torch.stack([torch.zeros_like(logits), logits], leading)
        else:
            if coding.probabilities:
                output = output.clamp(min=torch.finfo(output.dtype).tiny).log()
            if coding.class_axis == "last":
                output = output.movedim(-1, leading)
        return _squeezed(output, leading + 1)

    def targets(self, y: Tensor) -> Tensor:
        coding = self.coding
        if coding.form == "one_hot":
            most, classes = y.max(1 if coding.class_axis == "first" else -1)
            return _squeezed(classes.where(most > 0, IGNORED), 1)
        wide = y if y.is_floating_point() else y.long()
        if coding.form == "binary":
            wide = wide.reshape(len(y), prod(y.shape[1:]))
            classes, absent = (wide > 0.5).long(), wide == IGNORED
        else:
            classes, absent = wide.long(), wide < 0
        if coding.ignore_index is not None:
            absent = absent | (wide == coding.ignore_index)
        classes = classes.masked_fill(absent, IGNORED)
        if coding.next_token:
            classes = F.pad(classes[..., 1:], (0, 1), value=IGNORED)
        return _squeezed(classes, 1)

    def as_given(self, predictions: Tensor, targets: Tensor, size: int) -> tuple[Tensor, Tensor]:
        coding, last = self.coding, self.coding.class_axis == "last"
        if coding.form == "one_hot":
            targets = F.one_hot(targets.clamp(min=0), predictions.shape[1])
            targets = targets if last else targets.movedim(-1, 1)
        elif coding.next_token:
            targets = F.pad(targets[..., :-1], (1, 0), value=IGNORED)
        if coding.ignore_index is not None:
            targets = targets.masked_fill(targets == IGNORED, coding.ignore_index)
        if coding.form == "binary" or size == 1:
            logits = predictions[:, 1]
            return logits.sigmoid() if coding.probabilities else logits, targets
        predictions = predictions.softmax(1) if coding.probabilities else predictions
        return predictions.movedim(1, -1) if last else predictions, targets

    def fits(self, predictions: Tensor, targets: Tensor) -> bool:
        return predictions.shape[2:] == targets.shape[1:]

    def label_counts(self, targets: Tensor) -> Tensor:
        return (targets >= 0).reshape(len(targets), prod(targets.shape[1:])).sum(1)

    def losses(self, predictions: Tensor, targets: Tensor) -> Tensor:
        return self._by_label(F.cross_entropy(predictions, targets, reduction="none"), targets)

    def errors(self, predictions: Tensor, targets: Tensor) -> Tensor:
        best, guesses = predictions.max(1)
        wrong = (guesses != targets).double().where(~best.isnan(), torch.nan)
        return self._by_label(wrong.where(targets >= 0, 0), targets)

    def residuals(self, predictions: Tensor, targets: Tensor) -> Tensor:
        """1 − P(true class)."""
        surprise = F.cross_entropy(predictions.double(), targets, reduction="none")
        return self._by_label(-torch.expm1(-surprise), targets)

    def decode(
        self, predictions: Tensor, names: Sequence[object] = (), centres: Sequence[float] = ()
    ) -> Columns:
        has_positions = predictions.ndim > 2
        if has_positions and not (predictions.ndim == 3 and self.coding.form == "binary"):
            return prediction_columns(predictions.argmax(1).flatten(1).numpy())
        chances = predictions.double().softmax(1).numpy()
        names = names or range(chances.shape[-1])
        if has_positions:  # the chance that each label is 1
            chances = chances[:, 1]
            columns = prediction_columns((chances > 0.5).astype(np.int64))
        else:
            columns = {"prediction": np.array(names)[chances.argmax(1)]}
        return columns | {f"probability_{name}": chances[:, n] for n, name in enumerate(names)}

    def mislabelled(self, y: Tensor, outputs: int) -> Tensor:
        classes = y.long()
        is_class = (classes >= 0) & (classes < outputs)  # any other value marks "no label"
        return classes.where(~is_class, (classes + 1) % outputs).to(y.dtype)

    def examples(self, targets: Tensor, outputs: int) -> tuple[Tensor, Tensor, Tensor]:
        """Every class is in turn, because a site's rows may all have the same."""
        targets = torch.arange(targets.numel()).view(targets.shape) % outputs
        right, wrong = (
            8.0 * F.one_hot(classes, outputs).movedim(-1, 1)
            for classes in (targets, (targets + 1) % outputs)
        )
        return targets, right - right[:, :1], wrong - wrong[:, :1]

    def _by_label(self, values: Tensor, targets: Tensor) -> Tensor:
        """Each row's mean over its labels, of values that are zero where it has none."""
        if values.ndim == 1:
            return values
        return values.flatten(1).sum(1) / self.label_counts(targets).clamp(min=1)


def _squeezed(values: Tensor, start: int) -> Tensor:
    """Without the axes of length 1 from `start` on."""
    if 1 not in values.shape[start:]:
        return values
    return values.reshape(*values.shape[:start], *(n for n in values.shape[start:] if n != 1))
