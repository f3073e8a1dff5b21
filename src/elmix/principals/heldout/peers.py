"""A site's peers are the agents whose parameters leave the mean in its own direction."""

import numpy as np

from elmix.el.arrays import Array
from elmix.el.kernels import kernel_matrix
from elmix.principals.base import Setting
from elmix.principals.heldout.statistics import TINY, Average, Mask, normalised

SHARPNESS = 3  # a peer's weight is this power of the cosine between the two directions
SIDE_WIDTH = 2.0  # times the kernel's bandwidth, since the side information is only a hint


class Peers:
    def __init__(self, setting: Setting) -> None:
        k, side, kernel = len(setting.sizes), setting.side, setting.kernel
        self._near = np.ones((k, k))
        if side is not None:
            self._near = kernel_matrix(side, kernel.name, kernel.bandwidth, SIDE_WIDTH).numpy()
        self.cosines = Average.empty(k, k)

    def observe(self, sample: Array, everyone: Array, healthy: Mask) -> None:
        """`sample` is (k, s): the same few parameters of each agent."""
        directions = sample - everyone @ sample
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + TINY
        self.cosines.add(directions @ directions.T, healthy[:, None] & healthy)

    def rows(self, weights: Array) -> Array:
        """(k, k) rows that sum to 1. An agent counts as much as its closest peer."""
        likeness = self.cosines.value.clip(min=0)
        np.fill_diagonal(likeness, 0)
        np.fill_diagonal(likeness, likeness.max(1))
        return normalised((likeness**SHARPNESS * self._near + TINY) * weights)
