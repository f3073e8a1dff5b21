"""Totals over all sites. Whatever is only needed as a total travels this way and no other."""

import os
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from elmix.distributed.group import Group

Values = TypeVar("Values", Tensor, np.ndarray)


SECRET_BYTES = 32


class Sums:
    """Adds the sites' shares as they are, so whoever adds them up sees each rank's."""

    masked = False

    def __init__(self, group: Group, totals_only: bool = False) -> None:
        """With `totals_only`, a site sends nothing but shares of totals and a few small summaries.

        It follows the settings alone, so that one process computes what masked ranks would.
        """
        self.group, self.totals_only = group, totals_only
        self.fingerprints: list[str] = []  # of each list of keys that was agreed on
        self.exposed: dict[str, str] = {}  # by its remedy, a sentence on what masks did not hide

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
        return self._add_up(what, shares.sum(0))

    def cannot_hide(self, reason: str, remedy: str) -> None:
        """Called on every rank, before anything is sent that masks would not protect."""

    def secret(self) -> bytes | None:
        """Collective: a new random key for hashes, which all ranks but rank 0 share.

        Under masks rank 0 gets None, and a rank that replays its start gets another key than it
        first had. So no result may depend on the key.
        """
        return self.group.broadcast(os.urandom(SECRET_BYTES))

    def _add_up(self, what: str, own: Tensor) -> Tensor:
        self.group.add_up(own, what)
        return own
