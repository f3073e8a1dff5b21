"""Targets of each kind, with models and losses for them. A row's input shows its labels."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

PLACES, CLASSES = 5, 3


def part(name, /, **options):
    return {"_target_": f"support.task_parts.{name}", **options}


def rows(target, count=240, gap=None, places=PLACES):
    """Inputs are (rows, places, classes)."""
    x = torch.randn(count, places, CLASSES, generator=torch.Generator().manual_seed(0))
    y = {
        "float": (x[:, 0, 0] > 0).float(),
        "signs": 2 * (x[:, 0, 0] > 0).long() - 1,
        "counts": (x[:, 0, 0] + 3).round().long(),
        "multi": (x[:, 0] > 0).long(),
        "multi_float": (x[:, 0] > 0).float(),
        "one_hot": F.one_hot(x[:, 0].argmax(1)).float(),
        "float_classes": x[:, 0].argmax(1).float(),
        "places": x.argmax(2),
        "mask": (x[..., 0] > 0).float(),
    }[target]
    if gap is not None:
        y[x[:, :1, 1].expand(y.shape) + torch.linspace(-1, 1, y.shape[1]) > 0] = gap
    return TensorDataset(x, y)


class Net(nn.Linear):
    def __init__(self, gives, width=CLASSES, wrapped=False):
        super().__init__(CLASSES, width)
        self.gives, self.wrapped = gives, wrapped

    def forward(self, x):
        out = super().forward(x)
        out = {
            "row": lambda: out[:, 0],
            "sigmoid": lambda: out[:, 0].sigmoid(),
            "softmax": lambda: out[:, 0].softmax(1),
            "second": lambda: (-out[:, 0], out[:, 0]),
            "named": lambda: {"features": out.flatten(1), "scores": out[:, 0]},
            "last": lambda: out,
            "first": lambda: out.transpose(1, 2),
            "scaled": lambda: 2 * out,
        }[self.gives]()
        return {"logits": out, "penalty": self.weight.square().mean()} if self.wrapped else out


def tokens(count=90):
    """Each token is the one before it plus 1."""
    starts = torch.randint(8, (count, 1), generator=torch.Generator().manual_seed(0))
    ids = (starts + torch.arange(8)) % 8
    return {"input_ids": ids, "labels": ids}


class Causal(nn.Module):
    """`style` is how it returns its loss."""

    def __init__(self, words=8, style="dict"):
        super().__init__()
        self.embedding, self.head, self.style = nn.Embedding(8, 8), nn.Linear(8, words), style

    def forward(self, input_ids, labels=None):
        logits = self.head(self.embedding(input_ids))
        if labels is None or self.style == "none":
            return {"logits": logits}
        loss = next_token_loss({"logits": logits}, labels)
        return {"dict": {"loss": loss, "logits": logits}, "tuple": (loss, logits), "bare": loss}[
            self.style
        ]


class Doubled(Net):
    """A classifier that must be given its labels, and whose loss is not the usual one."""

    def __init__(self):
        super().__init__("last")

    def forward(self, x, labels):
        logits = super().forward(x)
        return logits, 2 * last_loss(logits, labels)


class Smoothed(Net):
    def __init__(self):
        super().__init__("first")

    def forward(self, x, targets=None):
        logits = super().forward(x)
        if targets is None:
            return logits, None
        return logits, F.cross_entropy(logits, targets, label_smoothing=0.3)


def next_token_loss(output, y):
    return F.cross_entropy(output["logits"][:, :-1].transpose(1, 2), y[:, 1:])


def its_own(output, y):
    return output["loss"]


def last_loss(logits, y, ignore_index=-100):
    return F.cross_entropy(logits.flatten(0, 1), y.flatten(), ignore_index=ignore_index)


def focal(logits, y):
    losses = F.binary_cross_entropy_with_logits(logits, y.float(), reduction="none")
    return 4 * (1 - (-losses).exp()) * losses


def penalised(output, y):
    return F.binary_cross_entropy_with_logits(output["logits"], y) + 0.01 * output["penalty"]


def long_loss(logits, y):
    return F.cross_entropy(logits, y.long())


def float_loss(output, y, name):
    return getattr(F, name)(output.flatten(), y.float())


def margin(output, y):
    return F.softplus(-output.flatten() * y)


def accuracy(logits, y):
    return ((logits > 0) == y).float().mean()


def misses(logits, y):
    return ((logits > 0) != y).float().mean()


def constant(logits, y):
    return 1.0


def dice(logits, y):
    chances = logits.sigmoid()
    overlap = 2 * (chances * y).sum() / (chances.sum() + y.sum() + 1)
    return 4 * (1 - overlap)  # about as steep as the other losses


def log_loss(chances, y):
    return F.nll_loss(chances.log(), y.long())


def loss_of_item(output, y, item):
    first = next(iter(output.values() if isinstance(output, dict) else output))
    return long_loss(output[item], y) + 1e-3 * first.square().mean()
