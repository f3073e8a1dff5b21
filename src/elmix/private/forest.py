"""Regression trees as tensors, so that a model file needs neither pickles nor scikit-learn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from elmix.core.heartbeat import heartbeat

TREES = 10  # for each fold
LEAF = 3  # rows at least
LEAVES = 1024  # at most, which bounds a model's file
FEATURES = 0.5  # the share that each split tries


class Forest(nn.Module):
    """The mean of its trees. Their nodes lie in one list, and a leaf is its own child."""

    roots: Tensor
    branches: Tensor  # (nodes, 2)
    feature: Tensor
    threshold: Tensor
    value: Tensor  # (nodes, outputs)
    _depth: int | None = None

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
        names = "roots", "branches", "feature", "threshold", "value"
        for name, values in zip(names, [roots[: max(1, len(trees))], *columns], strict=True):
            kind = torch.float32 if values.dtype.kind == "f" else torch.int32
            self.register_buffer(name, torch.tensor(values, dtype=kind))

    def fix_depth(self) -> None:
        """From now on every row takes as many steps, as a traced graph must."""
        self._depth, nodes = 0, self.roots
        while len(nodes := nodes[self.branches[nodes, 0] != nodes]) and self._depth < LEAVES:
            self._depth, nodes = self._depth + 1, self.branches[nodes].unique()

    def forward(self, x: Tensor) -> Tensor:
        if self._depth is not None:
            return self._mean(x)
        return torch.cat([self._mean(some) for some in x.split(4096)])

    def _mean(self, x: Tensor) -> Tensor:
        node = self.roots.expand(x.shape[0], -1)
        # No tree is deeper than that, and a damaged one must not run for ever.
        for _ in range(LEAVES if self._depth is None else self._depth):
            right = x.gather(1, self.feature[node].long()) > self.threshold[node]
            node, before = self.branches[node, right.int()], node
            if self._depth is None and torch.equal(node, before):
                break
        return self.value[node].mean(1)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The trees' sizes are known only from the file."""
        for name, own in list(self.named_buffers()):
            if prefix + name in state:
                setattr(self, name, own.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)


def grow(x: Tensor, y: Tensor, fold: Tensor, seed: int) -> tuple[Forest, Tensor]:
    """Each tree leaves out one fold, and fits that fold's part of `y`, (folds, rows, outputs).

    Also returns each row's prediction by the trees that never saw it.
    """
    from sklearn.tree import ExtraTreeRegressor  # slow to import, and predicting does not need it

    trees, unseen, random = [], torch.empty_like(y[0]), np.random.RandomState(seed % 2**32)
    span = x.amax(0) - x.amin(0)
    used = span.nonzero()[:, 0] if span.any() else torch.zeros(1, dtype=torch.long)
    unit = y.std().clamp(min=1e-30)  # a target may fill so little of its range as to look constant
    for each in range(len(y)):
        out, own = fold == each, []
        inputs, targets = x[~out][:, used].numpy(), (y[each, ~out].double() / unit).numpy()
        for _ in range(TREES):
            tree = ExtraTreeRegressor(
                min_samples_leaf=LEAF,
                max_leaf_nodes=LEAVES,
                max_features=FEATURES,
                random_state=random,
            )
            own.append(tree.fit(inputs, targets, check_input=False).tree_)
            heartbeat.beat()
        unseen[out] = unit * Forest(y.shape[2], own)(x[out][:, used])
        trees += own
    forest = Forest(y.shape[2], trees)
    forest.feature, forest.value = used[forest.feature].int(), unit * forest.value
    return forest, unseen
