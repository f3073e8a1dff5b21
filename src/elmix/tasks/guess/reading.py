"""Working out how a model's outputs answer to its targets.

The user's keys come first, then the shapes, then what the loss does, then the model's last layer.
"""

from dataclasses import dataclass, field, replace
from math import prod

import torch
from torch import Tensor

from elmix.config.schema import OutputsConfig
from elmix.errors import InputError
from elmix.families.base import IGNORED, Axis, Kind
from elmix.tasks.guess.trial import Trial
from elmix.tasks.task import Reading

# The share of a loss's push that the right reading must get, and its lead on the next best.
AGREES, LEAD = 0.6, 0.1


@dataclass
class Reader:
    trial: Trial
    labels: Tensor  # a sample of the targets, flat
    keys: OutputsConfig
    in_mixer: bool  # where elmix neither knows the loss nor trains with its own
    has_loss: bool  # the user's, or the model's own
    strict: bool  # the reading will be used, so a doubt must stop the run
    warnings: list[str] = field(default_factory=list)

    def read(self, kind: Kind, declared: bool) -> tuple[Kind, Reading]:
        """`kind` follows from the targets' dtype, unless it was `declared`."""
        kind, reading = self._read(kind, declared)
        if kind == "classification" and reading.form != "binary" and self.trial.logits.ndim > 1:
            softmax = self.trial.has_probabilities(reading.class_axis)
            reading = replace(reading, probabilities=softmax)
        return kind, replace(reading, item=self.trial.item)

    def _read(self, kind: Kind, declared: bool) -> tuple[Kind, Reading]:
        if kind == "regression" and declared:
            return kind, Reading()
        if prod(self.trial.shape) == prod(self.trial.rows.y.shape[1:]):
            return self._target_for_each_output(kind, declared)
        if not (axes := self._class_axes()):
            return kind, Reading()
        if kind == "regression":  # unless the loss takes these floats for classes
            whole = bool((self.labels == self.labels.round()).all())
            if not whole or self._by_loss(self._layouts(axes)) is None:
                return kind, Reading()
        return "classification", self._with_gaps(self._layout(axes))

    def has_one_logit(self, reading: Reading) -> bool:
        is_logit = reading.form == "binary" and not reading.probabilities
        is_index = not self.labels.is_floating_point() and not (self.labels == -1).any()
        return is_logit and is_index and prod(self.trial.shape) == 1

    def key(self, name: str) -> str:
        section = "data" if name == "task" else "outputs"
        return f"Mixer's {name}" if self.in_mixer else f"{section}.{name}"

    def _target_for_each_output(self, kind: Kind, declared: bool) -> tuple[Kind, Reading]:
        shape, labels = self.trial.shape, self.labels
        meaning = self.trial.meaning_of_each_output()
        if prod(shape) > 1 and meaning is None:
            wanted = self.keys.class_axis
            axes: list[Axis] = ["first", "last"] if wanted == "auto" else [wanted]
            axis = self.trial.one_hot_axis(axes) if self.has_loss else None
            if axis or wanted != "auto":
                return "classification", Reading("one_hot", axis or axes[0])
        if not declared:
            if meaning == "number":
                return "regression", Reading()
            if kind == "regression" and meaning != "logit":
                if meaning is None and labels.unique().tolist() == [0, 1]:
                    self.warnings.append(
                        "the targets are floats that are all 0 or 1, and they are scored as a"
                        f" regression. If the outputs are logits, set {self.key('task')} to"
                        " classification; to regression, if they are not"
                    )
                return kind, Reading()
        reading = self._with_gaps(Reading("binary", probabilities=meaning == "probability"))
        top = labels.where(labels != (reading.ignore_index or IGNORED), 0).max()
        if top > 1 and self.strict and not self.has_loss:
            raise InputError(
                f"model: it has one output for each target, so it scores 2 classes, but the data"
                f" has {int(top) + 1}. If the targets are numbers, set {self.key('task')} to"
                f" regression; if {int(top)} stands for no label, set {self.key('ignore_index')}"
            )
        # Ordinal or counted targets have no error rate, whatever the loss makes of them.
        return ("classification", reading) if top <= 1 else ("regression", Reading())

    def _class_axes(self) -> list[Axis]:
        """Those that the shapes and the keys allow."""
        shape, wanted = self.trial.shape, self.keys.class_axis
        places = _long_axes(self.trial.rows.y.shape[1:])
        rest: dict[Axis, tuple[int, ...]] = {"first": shape[1:], "last": shape[:-1]}
        axes = [axis for axis in rest if prod(shape) and _long_axes(rest[axis]) == places]
        if wanted != "auto" and wanted not in axes:
            raise InputError(
                f"{self.key('class_axis')}: a row's output has shape {shape} and its target"
                f" {tuple(self.trial.rows.y.shape[1:])}, so the classes cannot come {wanted}"
            )
        return [wanted] if wanted != "auto" else axes[:1] if len(shape) == 1 else axes

    def _layouts(self, axes: list[Axis]) -> list[Reading]:
        wanted, sequence = self.keys.next_token, self.trial.rows.y.ndim == 2
        sequence = sequence and len(self.trial.shape) == 2 and self.trial.rows.y.shape[1] > 1
        if wanted is True and not sequence:
            raise InputError(f"{self.key('next_token')}: a row's target must be a sequence")
        shifts = [wanted] if wanted != "auto" else [False, True] if sequence else [False]
        return [Reading(class_axis=axis, next_token=shift) for axis in axes for shift in shifts]

    def _by_loss(self, layouts: list[Reading]) -> Reading | None:
        if not self.has_loss:
            return None
        classes = min(self.trial.shape[0 if r.class_axis == "first" else -1] for r in layouts)
        seen = self.labels.unique().long()
        seen = seen[(seen >= 0) & (seen < classes)]
        shares = self.trial.agreement(layouts, seen if len(seen) > 1 else torch.arange(classes))
        if shares is None:
            return None
        best, second = sorted([*shares, 0.0], reverse=True)[:2]
        if best < AGREES and not self.labels.is_floating_point():
            self.warnings.append(
                "the loss does not favour the class that a label names, so the error rate and"
                " the principal's evidence may mean little; classes are numbered from 0"
            )
        return layouts[shares.index(best)] if best >= AGREES and best - second > LEAD else None

    def _layout(self, axes: list[Axis]) -> Reading:
        trial, layouts = self.trial, self._layouts(axes)
        if found := self._by_loss(layouts):
            return found
        if len(axes) > 1 and trial.last_operation in ("Addmm", "Mm") and not trial.is_copy:
            # A linear layer's outputs lie side by side in memory, wherever a transpose shows them.
            steps = {"first": trial.logits.stride(1), "last": trial.logits.stride(-1)}
            axes = [axis for axis in axes if steps[axis] == 1] or axes
        elif len(axes) > 1 and trial.last_operation == "Convolution" and not trial.is_transposed:
            axes = ["first"]
        if len(axes) > 1 and self.strict:
            raise InputError(
                f"model: a row's output has shape {trial.shape}, so either its first or its last"
                f" axis could hold the classes: set {self.key('class_axis')} to first or last"
            )
        shifts = {layout.next_token for layout in layouts}
        if len(shifts) > 1 and axes == ["last"] and trial.copies_inputs and self.strict:
            raise InputError(
                "data: the labels are the input tokens themselves. Set"
                f" {self.key('next_token')} to true if each position predicts the next one's, as"
                " in a causal language model, or to false if it predicts its own"
            )
        return Reading(class_axis=axes[0], next_token=min(shifts))

    def _ignored(self) -> int:
        """The label that the keys or the loss leave out. It is an extreme or a common one."""
        if self.keys.ignore_index is not None:
            return self.keys.ignore_index
        values, counts = self.labels[self.labels != IGNORED].unique(return_counts=True)
        if not self.has_loss or len(values) < 2 or not torch.equal(values, values.round()):
            return IGNORED
        suspects = dict.fromkeys(values[[0, -1, int(counts.argmax())]].long().tolist())
        ignored = [label for label in suspects if self.trial.ignores(label)]
        return ignored[0] if 0 < len(ignored) < len(suspects) else IGNORED

    def _with_gaps(self, reading: Reading) -> Reading:
        labels, ignored = self.labels, self._ignored()
        if reading.form == "binary" and ignored in (0, 1) and self.keys.ignore_index is None:
            ignored = IGNORED  # a loss of overlap has no slope on a batch of one class
        strays = labels[(labels < 0) & (labels != IGNORED) & (labels != ignored)]
        signs = reading.form == "binary" and not (labels == 0).any()  # −1 and +1
        if len(strays) and not self.has_loss and not signs:
            if not self.in_mixer:
                raise InputError(
                    f"data: {int(strays[0])} is no class, since they are numbered from 0. If it"
                    f" stands for no label, set {self.key('ignore_index')}={int(strays[0])}"
                )
            ignored = int(strays[0]) if ignored == IGNORED else ignored
        gaps = bool(((labels == IGNORED) | (labels == ignored)).any())
        index = None if ignored == IGNORED else ignored
        return replace(reading, ignore_index=index, has_gaps=gaps)


def describe(kind: Kind, reading: Reading, shape: tuple[int, ...], outputs: int) -> str:
    """For the log."""
    values = "probabilities" if reading.probabilities else "logits"
    if kind == "regression":
        text = "numbers"
    elif reading.form == "binary":
        text = f"{values} of a label being 1, one for each label"
    else:
        text = f"{values} of {outputs:,} classes"
        text += f" on the {reading.class_axis} axis" * (len(shape) > 1)
        text += ", against the largest of each target's shares" * (reading.form == "one_hot")
        text += ", each position predicting the next label" * reading.next_token
    if reading.has_gaps:
        text += f"; the label {IGNORED if reading.ignore_index is None else reading.ignore_index}"
        text += " is left out"
    if reading.labels:
        text += f"; the model is given the targets as `{reading.labels}`"
    item = "" if reading.item is None else f"[{reading.item!r}]"
    return f"outputs: a row's output{item} has shape {shape}, and is read as {text}"


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
