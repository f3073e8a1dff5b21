"""`model=linear` and `model=mlp`."""

from itertools import pairwise

from torch import nn

from elmix.config.built_in import MlpOptions


def linear(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, outputs))


def mlp(options: MlpOptions, inputs: int, outputs: int) -> nn.Module:
    widths = [inputs, *options.hidden]
    layers: list[nn.Module] = [nn.Flatten()]
    for before, after in pairwise(widths):
        layers += [nn.Linear(before, after), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(widths[-1], outputs))
