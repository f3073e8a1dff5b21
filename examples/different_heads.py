"""Sites with different numbers of classes, which share all but the head. Run this in examples/:

    elmix train model._target_=different_heads.Net data._target_=different_heads.sites agent.local=[head] principal=heldout rounds=20 agent.lr=0.3

Each clinic grades the same measurement on a scale of its own.
"""  # noqa: E501

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

THRESHOLDS = {"north": [0.0], "centre": [-0.5, 0.5], "south": [-0.8, 0.0, 0.8]}


class Net(nn.Module):
    # Because it names `site`, elmix builds it for each site, with that site's `outputs`.
    def __init__(self, site: str, inputs: int, outputs: int) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(inputs, 16), nn.Tanh())
        self.head = nn.Linear(16, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.body(x))


def sites(seed: int) -> dict[str, TensorDataset]:
    random = torch.Generator().manual_seed(seed)
    datasets = {}
    for name, thresholds in THRESHOLDS.items():
        x = torch.randn(200, 4, generator=random)
        datasets[name] = TensorDataset(x, torch.bucketize(x.sum(1) / 2, torch.tensor(thresholds)))
    return datasets
