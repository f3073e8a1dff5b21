"""A model and a data source of your own, named by `_target_`. Run this in examples/:

    elmix train model._target_=own_model.Net model.width=16 data._target_=own_model.sites rounds=20

Each of three sites measures the same curve with an offset of its own.
"""

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

OFFSETS = {"north": -0.1, "centre": 0.0, "south": 0.1}


class Net(nn.Module):
    # elmix passes `inputs` and `outputs`, because the constructor names them.
    def __init__(self, inputs: int, outputs: int, width: int = 32) -> None:
        super().__init__()
        self.hidden = nn.Linear(inputs, width)
        self.head = nn.Linear(width, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.hidden(x).tanh())


def sites(seed: int) -> dict[str, TensorDataset]:
    """One Dataset for each site. elmix splits the test and held-out rows off each."""
    random = torch.Generator().manual_seed(seed)
    datasets = {}
    for name, offset in OFFSETS.items():
        x = torch.randn(200, 2, generator=random)
        datasets[name] = TensorDataset(x, x.sum(1, keepdim=True).tanh() + offset)
    return datasets
