"""Regression trees as tensors, so that a model file needs neither pickles nor scikit-learn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Forest(nn.Module):
    """The mean of its trees. Their nodes lie in one list, and a leaf is its own child."""

    roots: Tensor
    children: Tensor  # (nodes, 2)
    feature: Tensor
    threshold: Tensor
    value: Tensor  # (nodes, outputs)

    def __init__(self, outputs: int, trees: Sequence[Any] = ()) -> None:
        """From the `tree_` of scikit-learn's regressors. With none, it predicts zeros."""
        super().__init__()
        roots = np.cumsum([0, *(tree.node_count for tree in trees)])
        parts = []
        for root, tree in zip(roots, trees, strict=False):
            children = np.stack([tree.children_left, tree.children_right], 1)
            children = root + np.where(children < 0, np.arange(len(children))[:, None], children)
            parts.append((children, tree.feature.clip(0), tree.threshold, tree.value[:, :, 0]))
        leaf = np.zeros((1, 2), int), np.zeros(1, int), np.zeros(1), np.zeros((1, outputs))
        columns = map(np.concatenate, zip(*(parts or [leaf]), strict=True))
        names = "roots", "children", "feature", "threshold", "value"
        for name, values in zip(names, [roots[: max(1, len(trees))], *columns], strict=True):
            kind = torch.float32 if values.dtype.kind == "f" else torch.int32
            self.register_buffer(name, torch.tensor(values, dtype=kind))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self._mean(some) for some in x.split(4096)])

    def _mean(self, x: Tensor) -> Tensor:
        node = self.roots.expand(len(x), -1)
        while True:
            right = x.gather(1, self.feature[node].long()) > self.threshold[node]
            node, before = self.children[node, right.int()], node
            if torch.equal(node, before):
                return self.value[node].mean(1)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The trees' sizes are known only from the file."""
        for name, own in list(self.named_buffers()):
            if prefix + name in state:
                setattr(self, name, own.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)
