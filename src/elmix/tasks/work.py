"""How large a model's operations are, which decides how many threads they get."""

import sys
from collections.abc import Callable
from contextlib import ExitStack

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

_CONVOLUTION = nn.modules.conv._ConvNd


def layer_work(model: nn.Module, trial: Callable[[], object], rows: int) -> float:
    """The multiply-adds of the mean layer, for one row. `trial` runs the model on `rows` rows."""
    uses: dict[nn.Module, float] = {}  # of a layer's weights in a row: at each pixel, or each token

    def note(module: nn.Module, _: object, output: object) -> None:
        values = tree_leaves(output)[0]
        if isinstance(values, Tensor) and values.ndim and values.numel() and not values.is_nested:
            width = module.out_channels if isinstance(module, _CONVOLUTION) else values.shape[-1]
            uses[module] = max(values.numel() / width / rows, 1)

    with ExitStack() as hooks:
        if "torch._dynamo" in sys.modules:  # a compiled model would keep the hooks
            hooks.enter_context(torch.compiler.set_stance("force_eager"))
        for module in model.modules():
            if isinstance(module, nn.Linear | nn.RNNBase | _CONVOLUTION):
                hooks.enter_context(module.register_forward_hook(note))
        trial()
    layers = [
        weight.numel() * uses.get(module, 1)
        for module in model.modules()
        if not isinstance(module, nn.Embedding | nn.EmbeddingBag)  # only looked up
        for weight in module.parameters(recurse=False)
        if weight.ndim > 1
    ]
    return sum(layers) / max(len(layers), 1)
