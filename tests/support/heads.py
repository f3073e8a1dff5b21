"""Sites that differ in their numbers of classes, targets or inputs, and models built for each."""

import torch
from torch import nn

SIZES = {"a": 2, "b": 5, "c": 3}


def sites(regression=False, own_inputs=False, heldout=False):
    random, train = torch.Generator().manual_seed(0), {}
    for name, size in SIZES.items():
        x = torch.randn(150, 5 + size * own_inputs, generator=random)
        train[name] = (x, x[:, :size] if regression else x[:, :size].argmax(1))
    return {"train": train, "heldout": train["a"] if heldout else None}


class Net(nn.Module):
    def __init__(self, site, inputs, outputs, deeper_at=None, frozen=None):
        super().__init__()
        self.stem = nn.Linear(inputs, 12)
        if frozen == "before the head":
            self.base = nn.Linear(12, 12).requires_grad_(False)
        self.body = nn.Linear(12, 12)
        self.head = nn.Linear(12, outputs)
        if site == deeper_at:
            self.head = nn.Sequential(nn.Linear(12, 12), nn.BatchNorm1d(12), self.head)
        if frozen == "after the head":
            self.base = nn.Linear(12, 12).requires_grad_(False)

    def forward(self, x):
        return self.head(self.body(self.stem(x)).tanh())


def for_all(inputs, outputs):
    return Net("", inputs, outputs)


def with_default(inputs, outputs, site=None):
    assert site is None
    return Net("", inputs, outputs)
