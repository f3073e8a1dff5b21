"""Many agents' plain MLPs on the same rows, several times as fast as vmap runs them."""

import torch
from torch import Tensor, nn

from elmix.core.heartbeat import heartbeat

# Activations in one piece of work: what fits a CPU's cache, and what keeps a GPU busy.
ON_CPU, ON_GPU = 2**19, 2**24


def is_dense(model: nn.Module, states: dict[str, Tensor]) -> bool:
    """Whether it is built as `model=linear` and `model=mlp` are, and `states` hold all of it."""
    if type(model) is not nn.Sequential or len(model) % 2:
        return False
    kinds = [nn.Flatten, *[nn.Linear, nn.ReLU] * (len(model) // 2)][:-1]
    names = {f"{layer}.{name}" for layer in range(1, len(model), 2) for name in ("weight", "bias")}
    return (
        [type(layer) for layer in model] == kinds
        and (model[0].start_dim, model[0].end_dim) == (1, -1)
        and states.keys() == names
        and not any(part._forward_hooks or part._forward_pre_hooks for part in model.modules())
    )


@torch.no_grad()
def predict_dense(x: Tensor, states: dict[str, Tensor]) -> Tensor:
    """(agents, rows, outputs). Rows come last on the way, so a narrow layer is as quick as any."""
    layers = [(states[f"{n}.weight"], states[f"{n}.bias"]) for n in range(1, len(states), 2)]
    last, x = layers[-1][0], x.flatten(1).T.contiguous()
    outputs = last.new_empty(*last.shape[:2], x.shape[1])
    widest = max(weight.shape[1] for weight, _ in layers)
    room = max((ON_CPU if x.is_cpu else ON_GPU) // widest, 1)
    rows = max(min(x.shape[1], room), 1)
    for some_rows, results in zip(x.split(rows, 1), outputs.split(rows, 2), strict=True):
        for start in range(0, len(last), room // rows):
            agents = slice(start, start + room // rows)
            hidden = some_rows.expand(len(last[agents]), -1, -1)
            for number, (weight, bias) in enumerate(layers):
                hidden = hidden.relu_() if number else hidden
                hidden = torch.baddbmm(bias[agents, :, None], weight[agents], hidden)
            results[agents] = hidden
            heartbeat.beat()
    return outputs.mT.contiguous()
