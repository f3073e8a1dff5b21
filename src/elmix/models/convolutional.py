"""`model=cnn`."""

from itertools import pairwise
from math import prod

from torch import nn

from elmix.config.built_in import CnnOptions
from elmix.errors import InputError


def cnn(options: CnnOptions, input_shape: tuple[int, ...], outputs: int) -> nn.Module:
    if len(input_shape) != 3:
        raise InputError(
            "model=cnn needs images of shape (channels, height, width), but a row of this data has"
            f" shape {tuple(input_shape)}; use model=mlp"
        )
    channels, *sides = input_shape
    layers: list[nn.Module] = []
    for before, after in pairwise([channels, *options.channels]):
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.ReLU()]
        layers.append(nn.MaxPool2d(2, ceil_mode=True))
        sides = [-(-side // 2) for side in sides]
    features = options.channels[-1] * prod(sides)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(features, outputs))
