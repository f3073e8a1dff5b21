"""Totals over all sites. Whatever is only needed as a total travels this way and no other."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from elmix.distributed.group import Group

Values = TypeVar("Values", Tensor, np.ndarray)


class Sums:
    """Adds the sites' shares as they are, so whoever adds them up sees each rank's."""

    def __init__(self, group: Group) -> None:
        self.group = group

    def total(self, what: str, shares: Values) -> Values:
        """Collective: the sum of all sites' shares, on every rank. docs/privacy.md lists `what`.

        The first axis of `shares` runs over the hosted sites, and may be empty. Those sites share
        a process, so one share may stand for several. The other axes and the type are the same on
        all ranks. A share that is not finite counts as zeros, as does that of a lost rank.
        """
        if isinstance(shares, np.ndarray):
            return self.total(what, torch.from_numpy(shares)).numpy()
        if shares.is_floating_point():
            finite = shares[..., None].flatten(1).sum(1).isfinite()
            shares = shares.where(finite.view(-1, *[1] * (shares.ndim - 1)), 0)
        own = shares.sum(0)
        self.group.add_up(own)
        return own
