"""Models, data and losses such as users bring."""

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import Dataset, TensorDataset

from elmix.principals.base import Decision, Principal
from elmix.principals.fedavg import FedAvg


def draw(rows, seed, outputs=1, dtype=torch.float32):
    x = torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    weights = torch.arange(3.0 * outputs, dtype=dtype).view(3, outputs).cos()
    return x, x @ weights + 0.1 * seed


class Awkward(nn.Module):
    """BatchNorm, tied and frozen weights, dropout, an integer buffer and a mask of infinities."""

    def __init__(self, inputs=3, outputs=1):
        super().__init__()
        self.frozen = nn.Linear(inputs, 5).requires_grad_(False)
        self.norm = nn.BatchNorm1d(5)
        self.first, self.second = nn.Linear(5, 5), nn.Linear(5, 5)
        self.second.weight = self.first.weight
        self.drop = nn.Dropout(0.1)
        self.head = nn.Linear(5, outputs)
        self.register_buffer("calls", torch.zeros((), dtype=torch.int64))
        self.register_buffer("mask", torch.tensor([0.0, -torch.inf]))

    def forward(self, x):
        self.calls += 1
        hidden = self.second(self.first(self.norm(self.frozen(x))).tanh())
        return self.head(self.drop(hidden)) + self.mask.max()


class Checkpointed(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.first, self.last = nn.Linear(inputs, 4), nn.Linear(4, outputs)

    def forward(self, x):
        hidden = self.first(x)
        if not hidden.requires_grad:
            return self.last(hidden)
        return checkpoint(self.last, hidden, use_reentrant=True)


class Cast(nn.Linear):
    def __init__(self, inputs, outputs, dtype):
        super().__init__(inputs, outputs, dtype=getattr(torch, dtype))


class CentresItsBatch(nn.Linear):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)

    def forward(self, x):
        return super().forward(x - x.mean(0))


class Branches(CentresItsBatch):
    def forward(self, x):
        return super().forward(x if x.sum().item() > 0 else -x)


class TwoInputs(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.line, self.shift = nn.Linear(3, outputs), nn.Embedding(2, outputs, sparse=True)

    def forward(self, x, kind):
        return {"logits": self.line(x) + self.shift(kind)}


class Squeezed(nn.Linear):
    def __init__(self):
        super().__init__(3, 1)

    def forward(self, x):
        return super().forward(x).squeeze(-1)


class PassesBodiesOn(Principal):
    """Each agent keeps its head, and takes the body of the one before it."""

    def decide(self, evidence):
        own = torch.eye(len(evidence.healthy), dtype=torch.float64)
        return Decision(own, body=own.roll(1, 0))


class ReadsRows(FedAvg):
    needs_heldout = True


class Items(Dataset):
    def __init__(self, form, rows=80, seed=0):
        self.form, (self.x, self.y) = form, draw(rows, seed, outputs=2)

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        x, y = self.x[index], self.y[index]
        return {
            "pair": lambda: (x.numpy(), y),
            "triple": lambda: (x, index % 2, y),
            "dict": lambda: {
                "x": x,
                "kind": index % 2,
                "label": int(y[0] > 0),
                "id": f"row {index}",
            },
            "scalar": lambda: (x, float(y[0])),
            "binary": lambda: (x, float(y[0] > 0)),
            "text": lambda: (x, "yes"),
        }[self.form]()


def sites(form="pair"):
    return {name: Items(form, seed=seed) for seed, name in enumerate("abc")}


def unequal(sizes=(7, 20, 45, 90, 33), dtype="float32"):
    made = [draw(size, seed, dtype=getattr(torch, dtype)) for seed, size in enumerate(sizes)]
    return {"train": [TensorDataset(*rows) for rows in made], "side": range(len(sizes))}


def lazy_parts(log):
    """Notes in `log` which rank opened which part."""

    def opener(name, value):
        def open_part():
            rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
            with open(f"{log}.{rank}", "a") as file:  # noqa: PTH123
                print(name, file=file)
            return value

        return open_part

    return {
        "train": {name: opener(name, draw(30, seed)) for seed, name in enumerate("abcde")},
        "heldout": opener("heldout", draw(9, 9)),
        "side": opener("side", {name: [seed, 1] for seed, name in enumerate("abcde")}),
    }


def absolute_error(predictions, targets):
    assert predictions.shape == targets.shape
    return (predictions - targets).abs().mean()


def constant_residual(predictions, targets):
    return torch.ones(len(predictions))
